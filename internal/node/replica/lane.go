package replica

import (
	"cmp"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
)

// lane is one sequence of single agreements, and how far the members have left it behind.
//
// A member that forgot a slot on its own could strand one that waits in it: with t others
// down the slot cannot finish, and one member's word for that may be a lie. So members leave a
// slot together, in the steps of a reliable broadcast's READY:
//
//  1. A member passes a slot that is below its highest SlotWindow, or that t+1 have passed,
//     and says so in a RETIRED. It still votes there.
//  2. A slot is closed once n−t have passed it. Calls for it fail, and it may be forgotten.
//
// If a correct member closes a slot, t+1 correct ones have passed it, and so all will close it.
// Otherwise all still vote, and it finishes. Neither step goes beyond a slot in which a caller waits.
type lane struct {
	slots  []*slot  // by ascending number
	passed []uint64 // for each member, the lowest slot that it has not passed
	closed uint64   // the lowest slot that is not closed

	stored uint64        // how far this member has passed, by its journal
	told   instance.Set  // peers that know that
	stale  bool          // something has happened that may let it move on
	wakeAt time.Duration // when its patience with a slot ends, or 0
}

func (l *lane) insert(s *slot) {
	i, _ := slices.BinarySearchFunc(l.slots, s, func(a, b *slot) int { return cmp.Compare(a.id.Number, b.id.Number) })
	l.slots = slices.Insert(l.slots, i, s)
}

// surplus returns the slots below the highest SlotWindow.
func (l *lane) surplus() []*slot { return l.slots[:max(len(l.slots)-SlotWindow, 0)] }

// passedBy returns the lowest slot that fewer than count members have passed.
func (l *lane) passedBy(count int) uint64 {
	return slices.Sorted(slices.Values(l.passed))[len(l.passed)-count]
}

// pass notes that a member has passed the slots below a number, and reports whether that is news.
func (l *lane) pass(member int, below uint64) bool {
	isNews := below > l.passed[member]
	l.passed[member] = max(l.passed[member], below)
	return isNews
}

// absentFrom counts the peers that have passed a slot without a vote that this member has seen.
func (l *lane) absentFrom(s *slot, self int) (count int) {
	for k, below := range l.passed {
		if k != self && below > s.id.Number && !s.heard.Has(k) {
			count++
		}
	}
	return count
}

// isCrowded reports whether callers wait in the lowest slot and in most others. If they wait in
// few others, the lowest is stuck, and must not hold up the lane. Listeners do not count: a
// faulty sender can keep any number of them waiting.
func (l *lane) isCrowded(self int) bool {
	idle := 0
	for _, s := range l.slots {
		if !slices.ContainsFunc(s.calls, func(c call) bool { return !c.listens(s.id.Lane, self) && c.waits() }) {
			if idle++; s == l.slots[0] || idle == SlotWindow {
				return false
			}
		}
	}
	return true
}
