package sim

import (
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
)

const (
	// changesPerAppend is about the most disk operations that one group takes.
	changesPerAppend = 6
)

// segmentSize is so small that a short run crosses segments and trims the journal.
func (s *Scenario) segmentSize() int { return 4 * max(s.BatchSize, 1<<10) }

var identity = instance.Sum([]byte("simulated cluster"))

func newNode(w *world, member, twin int) *node {
	n := &node{world: w, member: member, twin: twin, correct: w.isCorrect(member), rate: 100}
	if !w.isOrderly() {
		n.rate = pick[time.Duration](w.random, 50, 90, 100, 100, 110, 200)
		n.distraction = pick(w.random, 3, 16)
	}
	dies := func(m Outage) bool { return m.Kind.stopsProcess() && m.Members.Has(member) }
	if w.Hosts[member].Sync > 0 || w.rots(member) || slices.ContainsFunc(w.Outages, dies) {
		n.disk = simdisk.New(w.random.Uint64())
	}
	n.planRot()
	return n
}

// start runs a new process on whatever the node's disk holds.
func (n *node) start() {
	cfg := replica.Config{
		Group: instance.Group{N: len(n.Members), Self: n.member}, Identity: identity,
		Pipeline: n.Pipeline, BatchSize: n.BatchSize, Share: n.Share, MaxTx: n.maxTx(), KeyHorizon: n.keyHorizon(),
		Valid: n.valid, ValidValue: isValid, Safe: n.Safe, Rejoin: n.rejoins,
	}
	n.process = &process{origin: n.now, store: store.NewMemory()}
	var err error
	if n.disk != nil {
		opts := store.Options{Identity: identity, Self: n.member, Create: true, FS: n.disk, SegmentSize: n.segmentSize()}
		n.store, err = store.Open("data", opts)
	}
	if err == nil {
		err = n.startCore(cfg)
	}
	if err != nil {
		n.check.fail(NoFailure, "node %d does not start: %v", n.member, err)
		return
	}
	if n.correct {
		n.check.started(n.member, withSpares{n.store, n.spares})
	}
	n.startMender(cfg)
	n.input()
	n.takeInputs()
	n.resumeSeries()
	for peer := range n.Members {
		n.net.dial(n.member, peer)
	}
}

func (n *node) startCore(cfg replica.Config) (err error) {
	if n.Bare != nil {
		votes, _ := n.store.Recovered()
		n.core = newBareCore(n.Scenario, cfg, votes)
	} else if n.replica, err = replica.New(cfg, n.store); err == nil {
		n.core = n.replica
	}
	return err
}

// die ends the node's process, perhaps in the middle of a write, and plans the next.
func (n *node) die(m Outage) {
	before := n.disk.Stats()
	if n.writing != nil {
		n.disk.FailAfter(pick(n.random, 1, n.random.IntN(changesPerAppend)))
		n.keepSpares(n.writing.Group.Blocks)
		_ = n.store.Append(&n.writing.Group) // nobody is left to hear how it went
	}
	n.process = &process{}
	n.net.unplug(n.member)
	n.check.died(n.member, m.Kind == DiskLoss)

	switch m.Kind {
	case Kill:
		n.disk.Kill()
	case PowerFailure:
		n.disk.Crash()
		after := n.disk.Stats()
		n.counts.UnsyncedWrites += after.Lost + after.Torn - before.Lost - before.Torn
	default:
		n.disk, n.rejoins = simdisk.New(n.random.Uint64()), true
		n.check.members[n.member].rotten = false
	}
	n.downUntil = max(n.downUntil, n.now+m.For)
	n.later(n.downUntil, func() {
		n.notef(n.member, "restarts")
		n.counts.Restarts++
		n.start()
	})
}

func (w *world) startOutage(m Outage) {
	w.notef(wholeCluster, "%s for %v: node %s", m.Kind, m.For.Round(time.Microsecond), listed(m.Members))
	until := w.now + m.For
	for k := range m.Members.All() {
		switch n := w.nodes[k][0]; {
		case m.Kind.stopsProcess():
			n.die(m)
		case m.Kind == Pause:
			n.pausedUntil = max(n.pausedUntil, until)
		default:
			for other := range w.Members {
				if !m.Members.Has(other) {
					w.net.obstruct(m.Kind, k, other, until)
				}
			}
		}
	}
}
