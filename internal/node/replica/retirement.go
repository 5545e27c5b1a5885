package replica

import (
	"fmt"
	"math"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

// This file retires single agreements. The type lane has the rules, and why they work.

func (a *agreements) onRetired(from int, id message.Slot) {
	if l := &a.lanes[id.Lane]; l.pass(from, id.Number+1) {
		l.stale = true
	}
}

// resetSession makes up for a RETIRED that is lost with a connection.
func (a *agreements) resetSession(k int) {
	for i := range a.lanes {
		a.lanes[i].told.Remove(k)
	}
}

// advance moves each lane on as far as it may go, and tells the peers.
func (a *agreements) advance() {
	for id := message.LaneQuorum; id < message.LaneBatch; id++ {
		l := &a.lanes[id]
		if l.stale || l.wakeAt != 0 && a.clock.due(l.wakeAt) {
			l.stale = false
			a.leave(l)
		}
		if below := l.passed[a.group.Self]; below > 0 {
			a.tell(l, message.Message{Kind: message.Retired, Slot: message.Slot{Lane: id, Number: below - 1}})
		}
	}
}

// tell stores a RETIRED as it would a vote, since peers forget slots on the strength of it.
func (a *agreements) tell(l *lane, retired message.Message) {
	if below := retired.Slot.Number + 1; below > l.stored {
		l.stored, l.told, a.journal = below, instance.Set{}, append(a.journal, retired)
	}
	for k := range a.peers.voters.All() {
		if l.told.Add(k) {
			a.peers.send(k, retired)
		}
	}
}

// leave passes, closes and forgets slots, up to the lowest in which a caller waits.
func (a *agreements) leave(l *lane) {
	passedByOneCorrect := l.passedBy(a.group.OneCorrect())
	a.endStrandedCalls(l, passedByOneCorrect)
	limit := uint64(math.MaxUint64)
	if i := slices.IndexFunc(l.slots, (*slot).isAwaited); i >= 0 {
		limit = l.slots[i].id.Number
	}
	l.pass(a.group.Self, min(passedByOneCorrect, limit))
	for _, s := range l.surplus() {
		if s.id.Number < limit {
			l.pass(a.group.Self, s.id.Number+1)
		}
	}
	l.closed = max(l.closed, min(l.passedBy(a.group.Quorum()), limit))
	// Votes that wait for a slow disk keep their slot, so that MaxSlots bounds them too.
	for len(l.surplus()) > 0 && l.slots[0].id.Number < l.closed && len(l.slots[0].unsent) == 0 {
		a.forgetLowest(l)
	}
}

// endStrandedCalls fails the calls in slots that a correct member has passed. If the peers have
// voted there, they may yet finish, and are left to it for as long as they get on.
func (a *agreements) endStrandedCalls(l *lane, below uint64) {
	l.wakeAt = 0
	for _, s := range l.slots {
		if s.id.Number >= below {
			return
		}
		if !s.isAwaited() {
			continue
		}
		if s.giveUpAt == 0 {
			s.giveUpAt = a.clock.now + passedPatience
		}
		if l.absentFrom(s, a.group.Self) >= a.group.OneCorrect() || a.clock.due(s.giveUpAt) {
			for _, c := range s.calls {
				a.reportRetired(s.id, c.Sender)
			}
			s.calls = nil
		} else if l.wakeAt == 0 || s.giveUpAt < l.wakeAt {
			l.wakeAt = s.giveUpAt
		}
	}
}

func (a *agreements) forgetLowest(l *lane) {
	s := l.slots[0]
	l.slots = slices.Delete(l.slots, 0, 1)
	shared := a.marks.SharedFloor(s.id.Lane)
	if s.hasHelpedToDecide() {
		shared = s.id.Number + 1
	}
	a.marks.SetFloor(s.id.Lane, s.id.Number+1, shared)
	l.closed = max(l.closed, s.id.Number+1)
	l.pass(a.group.Self, s.id.Number+1)
	a.retire(s)
	a.reportRetired(s.id, instance.Everyone)
}

func (a *agreements) reportRetired(id message.Slot, sender int) {
	err := fmt.Errorf("%w: members keep the highest %d, and %d is not among them", ErrSlotRetired, SlotWindow, id.Number)
	if first := a.peers.epoch.FirstSlots[id.Lane]; id.Number < first {
		err = fmt.Errorf("%w: %d belongs to an earlier epoch, and the present members begin at %d", ErrSlotRetired, id.Number, first)
	}
	a.results = append(a.results, Result{Slot: id, Sender: sender, Err: err})
}
