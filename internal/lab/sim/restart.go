package sim

import (
	"errors"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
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
	n := &node{world: w, member: member, twin: twin, correct: w.isCorrect(member), rate: 100, process: &process{}}
	if !w.isOrderly() {
		n.rate = pick[time.Duration](w.random, 50, 90, 100, 100, 110, 200)
		n.distraction = pick(w.random, 3, 16)
	}
	if w.Clocks != nil {
		n.rate = 100 // or the wall clock would seem to step all the time
	}
	if n.correct {
		w.check.minute = min(w.check.minute, n.inWorldTime(time.Minute))
	}
	hitsDisk := func(m Outage) bool { return m.Kind.needsDisk() && m.Members.Has(member) }
	if h := n.host(); !h.NoDir && (h.Sync > 0 || w.Changes != nil && n.correct || h.Fragile || w.rots(member) || slices.ContainsFunc(w.Outages, hitsDisk)) {
		n.disk = simdisk.New(w.random.Uint64())
	}
	n.planRot()
	return n
}

// start runs a new process on whatever the node's disk holds.
func (n *node) start() {
	cfg := replica.Config{
		Group: instance.Group{N: n.founders(), Self: n.member}, Identity: identity, Invitation: n.invitation,
		Pipeline: n.Pipeline, BatchSize: n.BatchSize, Share: n.Share, MaxTx: n.maxTx(), KeyHorizon: n.keyHorizon(),
		Valid: n.valid, ValidValue: isValid, Safe: n.Safe, Rejoin: n.rejoins, Nonce: uint64(n.now) << 16,
	}
	if n.Changes != nil {
		cfg.Founders = n.check.keys[:cfg.Group.N]
	}
	n.process, n.rules, n.isInService, n.movedAt = &process{origin: n.now}, cfg.Rules(), true, n.now
	var err error
	if n.store, err = n.openStore(); err == nil {
		n.configureApp(&cfg)
		err = n.startCore(cfg)
	}
	if errors.Is(err, store.ErrDamaged) && n.isShelfRotten {
		n.die(Outage{Kind: DiskLoss}) // as the error advises
		return
	} else if err != nil {
		n.stop(err)
		return
	}
	if n.correct {
		n.check.started(n.member, withSpares{n.store, n.spares})
	}
	if n.Changes != nil {
		if n.membership = n.replica.Membership(); n.correct {
			n.check.trusts(n.member, n.membership)
		}
		n.runErrand()
		n.followEpochs()
	}
	if n.Snapshots {
		if disk, ok := n.store.(*store.Disk); ok {
			n.sweepsDue = disk.SweepsDue()
		}
		n.showHoldings()
		n.setState(n.app.state)
		n.markApplied(n.appStart())
	}
	n.startMender(cfg)
	n.input()
	n.takeInputs()
	n.resumeSeries()
	n.repeatCalls()
	n.waver()
	for peer := range n.Members {
		n.net.dial(n.member, peer)
	}
}

func (n *node) openStore() (store.Store, error) {
	switch {
	case n.Members[n.member] == faulty.Impostor:
		return n.forgeStore()
	case n.disk == nil:
		return newMemoryStore(), nil
	}
	return store.Open("data", store.Options{Identity: identity, Self: n.member, Create: true, FS: n.disk, SegmentSize: n.segmentSize(), ChunkSize: chunkSize})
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
	var before simdisk.Stats
	if n.disk != nil {
		before = n.disk.Stats()
		n.interruptShelf()
		n.interruptWrite()
	}
	n.loseApp(m.Kind)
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
		if n.rejoins = true; n.disk != nil {
			n.disk = simdisk.New(n.random.Uint64())
		}
		n.check.members[n.member].rotten = false
		if n.forgetMembers(); !n.isInService {
			return
		}
	}
	n.downUntil = max(n.downUntil, n.now+m.For, n.fullUntil)
	n.later(n.downUntil, func() {
		n.notef(n.member, "restarts")
		n.counts.Restarts++
		n.start()
	})
}

func (n *node) interruptWrite() {
	if n.writing == nil {
		return
	}
	changes := changesPerAppend
	if n.Snapshots {
		changes = changesPerSnapshot
	}
	n.disk.FailAfter(pick(n.random, 1, n.random.IntN(changes)))
	n.keepSpares(n.writing.Group.Blocks)
	_ = n.store.Append(&n.writing.Group) // nobody is left to hear how it went
}

func (w *world) startOutage(m Outage) {
	w.notef(wholeCluster, "%s for %v: node %s", m.Kind, m.For.Round(time.Microsecond), listed(m.Members))
	until := w.now + m.For
	for k := range m.Members.All() {
		switch n := w.nodes[k][0]; {
		case m.Kind.needsDisk() && (!n.isInService || w.Members[k] == faulty.Impostor):
		case m.Kind.stopsProcess():
			n.die(m)
		case m.Kind == FullDisk:
			n.fillDisk(until)
		case m.Kind == ShelfRot:
			n.rotShelf()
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
