package snapshot

import "github.com/dbft/dbft/internal/node/chain"

// Plan says which snapshots the members need. The zero value asks for none.
type Plan struct {
	// Spacing is the least number of the chain's bytes between two.
	Spacing uint64
	// Now, unless 0, is a height at which the chain stands still, and that is to have one.
	Now uint64
}

// Schedule picks the blocks after which a member takes a snapshot. A member with a large state or
// a slow disk leaves out every second, or more. Its others are still at heights that all take.
type Schedule struct {
	isTaking  bool
	tried     uint64 // the last height
	committed uint64 // the chain's height then
	startedAt uint64 // and its bytes
	took      uint64 // the bytes by which it grew while the last was written
}

// IsNew reports whether a snapshot of a height could begin.
func (s *Schedule) IsNew(height uint64) bool { return !s.isTaking && height > s.tried }

// Begins reports whether to take a snapshot of the block that was applied last. If so, End must follow.
// Blocks that were committed already say nothing of the chain's pace: an application may replay them far faster.
func (s *Schedule) Begins(plan Plan, height, committed uint64, g chain.Growth, shelf *Shelf) bool {
	if s.isTaking && height <= s.committed {
		s.startedAt = g.Bytes
	} else if s.isTaking {
		s.took = g.Bytes - min(s.startedAt, g.Bytes)
	}
	if !s.IsNew(height) || plan.Spacing == 0 || height != plan.Now && g.Stride < max(plan.Spacing, 2*s.took) {
		return false
	}
	if held := shelf.List(); len(held) > 0 {
		if last := held[len(held)-1]; height <= last.Height || height != plan.Now && g.Stride < last.Size/2 {
			return false
		}
	}
	*s = Schedule{isTaking: true, tried: height, committed: committed, startedAt: g.Bytes}
	return true
}

// End says that the snapshot has been written, or has failed.
func (s *Schedule) End() { s.isTaking = false }
