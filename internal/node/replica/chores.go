package replica

import (
	"github.com/dbft/dbft/internal/node/snapshot"
)

// Chore is work on the shelf of snapshots, which would hold up the votes. The driver runs chores
// one at a time and in order, and gives each to [Replica.ChoreDone].
type Chore struct {
	run  func(*snapshot.Shelf, Blocks) error
	then func() // or nil; it alone may touch the replica
	err  error
}

// Run does the work, and lets go of what that needed, such as a piece of a snapshot.
func (c *Chore) Run(shelf *snapshot.Shelf, blocks Blocks) { c.err, c.run = c.run(shelf, blocks), nil }

func (s *shared) plan(run func(*snapshot.Shelf, Blocks) error, then func()) {
	s.chores = append(s.chores, &Chore{run: run, then: then})
}

// ChoreDone takes back a chore that has run. Call Shelved before it.
func (r *Replica) ChoreDone(c *Chore) {
	if c.err != nil {
		r.err = c.err
	} else if c.then != nil {
		c.then()
	}
}

// Shelved says what the shelf holds. The driver calls it whenever that may have changed.
func (r *Replica) Shelved(held []snapshot.Held) {
	base := r.keeper.base()
	if r.keeper.onShelved(held); r.keeper.base() < base && r.isDurable() {
		// It was damaged. A chain that stands still would bring no other before the next start.
		log := r.chain.Snapshot()
		r.plan(func(shelf *snapshot.Shelf, _ Blocks) error { return shelf.Take(log, nil) }, nil)
	}
}

// Plan says which snapshots to take.
func (r *Replica) Plan() snapshot.Plan { return r.keeper.wanted }

// NeedsState says that the application cannot go on without a snapshot at a height, or a later one.
func (r *Replica) NeedsState(height uint64) { r.jump.stateFrom = height }
