package store

import (
	"cmp"
	"slices"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// base is what is left of the pruned blocks.
type base struct {
	pruned uint64     // the last one's height
	head   chain.Hash // and its hash
	start  int64      // of the part of the block log that is still needed
}

// ends says how far the block log and the index go. Their last parts are in the journal
// and in memory until they are worth a write of their own. A copy stays valid,
// since its slices are only appended to.
type ends struct {
	base
	horizon int64 // no block to come refers to a batch before it
	synced  int64
	tail    []byte // the block log from synced on
	indexed uint64
	recent  []indexEntry // the index from indexed on
}

func (e *ends) end() int64 { return e.synced + int64(len(e.tail)) }

func (e *ends) height() uint64 { return e.indexed + uint64(len(e.recent)) }

// needlessEntries counts the entries at the start of the index that its file can do without.
func (e *ends) needlessEntries() uint64 { return min(e.pruned, e.indexed) }

// state is the sum of the commits so far, the same when they are written and
// when they are read back.
type state struct {
	ends
	marks  Marks
	unused []uint64
	live   []vote // those at or above the floors
}

// idleCommit returns a commit that changes nothing.
func (s *state) idleCommit() *commit {
	return &commit{marks: s.marks, unused: s.unused, horizon: s.horizon, synced: s.synced, indexed: s.indexed}
}

// wholeCommit returns the commit that makes this state out of none.
func (s *state) wholeCommit() *commit {
	c := s.idleCommit()
	c.base, c.carried, c.blocks, c.votes, c.namesEpoch = s.base, s.tail, s.recent, s.live, s.marks.Epoch != nil
	return c
}

// follows reports whether c can be the next commit.
func (s *state) follows(c *commit) bool {
	return (c.synced == s.synced || c.synced >= s.end()) &&
		(c.indexed == s.indexed || c.indexed >= s.height()) &&
		c.indexed <= max(s.pruned, c.base.pruned)+uint64(c.synced)/frameSize &&
		(c.base.pruned == 0 || s.canPrune(c)) &&
		!s.marks.above(c.marks)
}

// complete fills in the epoch, which a record has only if that is new.
func (s *state) complete(c *commit) *commit {
	c.marks.Epoch = cmp.Or(c.marks.Epoch, s.marks.Epoch)
	return c
}

// isEndedBy reports whether some marks are of another epoch, in which no vote so far counts.
func (s *state) isEndedBy(m *Marks) bool { return m.EpochNumber() != s.marks.EpochNumber() }

// unusedWith returns the counts that go on with some marks. They are kept by seat, so none outlasts its epoch.
func (s *state) unusedWith(m *Marks) []uint64 {
	if s.isEndedBy(m) {
		return nil
	}
	return s.unused
}

// canPrune reports whether a commit's base is beyond the last one, and within the chain.
func (s *state) canPrune(c *commit) bool {
	height, end := max(s.height(), c.indexed+uint64(len(c.blocks))), max(s.end(), c.synced+int64(len(c.carried)))
	return s.pruned < c.base.pruned && c.base.pruned <= height && s.start <= c.base.start && c.base.start <= end
}

func (s *state) apply(c *commit) {
	if s.horizon = c.horizon; c.base.pruned > 0 {
		s.base = c.base
	}
	if c.synced != s.synced {
		s.synced, s.tail = c.synced, nil
	}
	if c.indexed != s.indexed {
		s.indexed, s.recent = c.indexed, nil
	}
	s.tail = append(s.tail, c.carried...)
	s.recent = append(s.recent, c.blocks...)
	if s.isEndedBy(&c.marks) {
		s.live = nil
	}
	for _, v := range c.votes {
		if v.Kind == message.Retired { // it covers the earlier ones of its lane
			s.live = slices.DeleteFunc(s.live, func(old vote) bool { return old.Kind == v.Kind && old.Slot.Lane == v.Slot.Lane })
		}
		s.live = append(s.live, v)
	}
	if c.marks.above(s.marks) {
		s.live = slices.DeleteFunc(s.live, func(v vote) bool { return c.marks.Retired(v.Slot, v.Index) })
	}
	s.marks, s.unused = c.marks, c.unused
}

// Retired reports whether an instance of a slot is below its floor.
func (m *Marks) Retired(s message.Slot, index int) bool {
	if s.Lane == message.LaneBatch {
		return s.Number < entry(m.Streams, index)
	}
	return s.Number < m.Floors[s.Lane]
}

// entry reads a list by seat, which ends early where only zeros would follow.
func entry(list []uint64, member int) uint64 {
	if member >= len(list) {
		return 0
	}
	return list[member]
}

// above reports whether any floor is higher than the other's, as all are in a later epoch.
func (m *Marks) above(other Marks) bool {
	if own := m.EpochNumber(); own != other.EpochNumber() {
		return own > other.EpochNumber()
	}
	for lane, floor := range m.Floors {
		if floor > other.Floors[lane] {
			return true
		}
	}
	for member, floor := range m.Streams {
		if floor > entry(other.Streams, member) {
			return true
		}
	}
	return false
}
