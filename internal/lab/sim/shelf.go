package sim

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

const (
	chunkSize = vfs.PageSize
	shelfDir  = "data/snapshots"
	// changesPerSnapshot is about the most disk operations that a snapshot or a jump takes.
	changesPerSnapshot = 24
	// stepsPerStumble is how many steps a fragile process survives, on average.
	stepsPerStumble = 12
)

// shelfWork is what a process does to its shelf, beside the replica.
type shelfWork struct {
	plan       snapshot.Plan
	schedule   snapshot.Schedule
	take       func() error     // nil unless a snapshot is being written
	chores     []*replica.Chore // the first is running
	sweepsDue  <-chan struct{}  // nil without a disk
	isSweeping bool
}

// memoryStore is a store.Memory whose snapshots have small chunks.
type memoryStore struct {
	*store.Memory
	shelf *snapshot.Shelf
}

func newMemoryStore() memoryStore {
	return memoryStore{store.NewMemory(), snapshot.Empty(vfs.NewScratch(), shelfDir, chunkSize)}
}

func (m memoryStore) Shelf() *snapshot.Shelf { return m.shelf }

func (n *node) followPlan() {
	if plan := n.replica.Plan(); plan != n.plan {
		if n.plan = plan; n.correct {
			n.check.planned(n.member, plan)
		}
		n.wakeApp()
	}
}

func (n *node) snapshotIfStill() {
	if height := n.app.applied; n.plan.Now == height && n.schedule.IsNew(height) {
		if log, err := n.logAt(height); err == nil {
			n.snapshotIfDue(height, log.Growth(), log)
		}
	}
}

// snapshotIfDue takes the log's state, or nil if that is on the disk.
func (n *node) snapshotIfDue(height uint64, g chain.Growth, log *chain.Snapshot) {
	shelf, committed := n.store.Shelf(), n.store.Height()
	if n.app.isCutOff || !n.schedule.Begins(n.plan, height, committed, g, shelf) {
		return
	}
	var write snapshot.Write
	if n.host().App != NoApp {
		write = n.app.state.writer(n.StateSize)
	}
	n.take = func() error { return shelf.Take(log, write) }
	var err error
	if log == nil {
		log, err = n.logAt(height)
	}
	if err != nil {
		n.take = func() error { return err }
	}
	n.later(n.now+n.host().Write+n.lag(), func() {
		if n.stumbles() {
			return
		}
		if n.correct {
			n.check.wrote(committed, n.store.Height())
		}
		if err := n.take(); err == nil {
			n.notef(n.member, "has a snapshot of height %d", height)
			n.counts.Snapshots++
		} else if !errors.Is(err, simdisk.ErrFull) && !n.isShelfRotten {
			n.check.fail(NoFailure, "node %d cannot take a snapshot: %v", n.member, err)
		}
		n.take = nil
		n.schedule.End()
		n.shelfChanged()
	})
}

func (n *node) addChores(chores []*replica.Chore) {
	if n.chores = append(n.chores, chores...); len(n.chores) == len(chores) {
		n.startChore()
	}
}

func (n *node) startChore() {
	if len(n.chores) == 0 {
		return
	}
	n.later(n.now+n.host().Sync/4+n.lag(), func() {
		if n.stumbles() {
			return
		}
		c := n.chores[0]
		c.Run(n.store.Shelf(), n.store)
		n.chores = n.chores[1:]
		n.shelfChanged()
		n.replica.ChoreDone(c)
		n.startChore()
	})
}

// sweepIfDue prunes a folder beside the writes.
func (n *node) sweepIfDue() {
	if len(n.sweepsDue) > 0 && !n.isSweeping {
		<-n.sweepsDue
		n.planSweep(n.now)
	}
}

func (n *node) planSweep(at time.Duration) {
	n.isSweeping = true
	n.later(at+n.host().Sync+n.lag(), func() {
		if n.stumbles() {
			return
		}
		err := n.sweep()
		n.isSweeping = false
		switch n.showHoldings(); {
		case err == nil:
			n.sweepIfDue()
		case errors.Is(err, simdisk.ErrFull) && n.now < n.fullUntil:
			n.planSweep(n.fullUntil)
		default:
			n.stop(err)
		}
	})
}

func (n *node) sweep() error { return n.store.(*store.Disk).Sweep(context.Background()) }

func (n *node) shelfChanged() {
	n.input()
	n.replica.Shelved(n.store.Shelf().List())
	n.showHoldings()
	n.wakeApp()
}

func (n *node) lostSnapshot(err error) {
	if !n.isShelfRotten {
		n.check.fail(Durability, "node %d cannot read a snapshot: %v", n.member, err)
	}
	n.input()
	n.replica.Shelved(n.store.Shelf().List())
	n.later(n.now, n.wakeApp)
}

func (n *node) showHoldings() {
	if n.correct && n.Snapshots {
		n.check.holds(n.member, holdings{n.store.First(), n.store.Height(), n.store.Shelf().List()})
	}
}

// stumbles may end a fragile process in the step that it is about to finish.
func (n *node) stumbles() bool { return n.stumblesOneIn(stepsPerStumble) }

func (n *node) stumblesOneIn(steps int) bool {
	if !n.host().Fragile || !n.correct || n.now >= n.Timely || !n.random.oneIn(steps) {
		return false
	}
	m := Outage{Kind: pick(n.random, Kill, PowerFailure), For: n.random.upTo(min(4*n.Delay, n.Timely-n.now))}
	n.notef(n.member, "suffers a %s", m.Kind)
	n.die(m)
	return true
}

// interruptShelf does some of the work that a dying process has begun.
func (n *node) interruptShelf() {
	if n.take != nil {
		n.disk.FailAfter(n.random.IntN(changesPerSnapshot))
		_ = n.take() // nobody is left to hear how it went
	}
	if n.isSweeping {
		n.disk.FailAfter(n.random.IntN(changesPerSnapshot))
		_ = n.sweep()
	}
	if len(n.chores) > 0 {
		n.disk.FailAfter(n.random.IntN(changesPerAppend))
		n.chores[0].Run(n.store.Shelf(), n.store)
	}
}

// fillDisk leaves little room until some time.
func (n *node) fillDisk(until time.Duration) {
	n.fullUntil = max(n.fullUntil, until)
	n.disk.SetCapacity(1 + n.disk.Used() + int64(n.random.IntN(n.StateSize+n.segmentSize())))
	n.at(until, func() {
		if n.now >= n.fullUntil {
			n.disk.SetCapacity(0)
		}
	})
}

// stop ends a process for an error. A full disk is an excuse, and so are impostors at a faulty member.
func (n *node) stop(err error) {
	if errors.Is(err, replica.ErrRemoved) || !n.correct && n.counts.Leaks > 0 {
		n.leave(n.member)
	} else if errors.Is(err, simdisk.ErrFull) {
		n.notef(n.member, "stops for a full disk")
		n.die(Outage{Kind: Kill})
	} else if errors.Is(err, store.ErrDamaged) {
		n.check.fail(Durability, "node %d: %v", n.member, err)
	} else {
		n.check.fail(NoFailure, "node %d stopped: %v", n.member, err)
	}
}

// rotShelf flips a bit in some of the snapshots' files.
func (n *node) rotShelf() {
	n.isShelfRotten = true
	n.check.members[n.member].hasLostData = true
	sizes, _ := n.disk.List(shelfDir) // it never fails
	for _, name := range slices.Sorted(maps.Keys(sizes)) {
		if size := int(sizes[name]); size > 0 && !n.random.oneIn(3) {
			offset := n.random.IntN(size) / chunkSize * chunkSize // the rest of a page may be padding
			n.disk.Rot(shelfDir+"/"+name, func(file []byte) { file[offset] ^= 1 })
		}
	}
}
