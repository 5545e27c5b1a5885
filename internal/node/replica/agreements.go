package replica

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/machine"
)

// Request asks a replica to take part in a slot outside the log. Only the first
// proposal for a slot counts; a later request just gets the result again.
type Request struct {
	Slot message.Slot
	// Sender is the broadcasting member's number in LaneRB, and 0 elsewhere.
	Sender int
	// Value, in the lanes that have one, is valid and within the limit.
	Value []byte
	Bit   instance.Bit
	// Abandoned, unless nil, reports whether the caller has stopped waiting. Until then its slot is kept.
	Abandoned func() bool
}

// Result answers a [Request]. In LaneBV there is one each time bin_values grows.
type Result struct {
	Slot   message.Slot
	Sender int // or instance.Everyone, when the slot is forgotten
	Value  []byte
	Bits   instance.Bits // the decision in LaneBit, bin_values in LaneBV
	Round  int           // of the decision, in LaneBit
	Err    error
}

// Answers reports whether the result is for a request.
func (r Result) Answers(q Request) bool {
	return r.Slot == q.Slot && (r.Sender == q.Sender || r.Sender == instance.Everyone)
}

// Errors in a [Result].
var (
	ErrSlotRetired = errors.New("slot is retired")
	ErrBusy        = errors.New("node is busy")
)

const (
	// MaxSlots is how many slots a lane holds while callers or peers still need its lowest.
	MaxSlots = 4 * SlotWindow
	// passedPatience is how long a call may get no further in a slot that t+1 members have passed.
	passedPatience = 5 * time.Second
)

// agreements runs the single agreements: the slots that the application numbers. Only it can
// start one.
type agreements struct {
	*slots
	lanes       [message.LaneBatch]lane
	results     []Result // since the last Flush
	hasBoundary bool     // the limit is the ballot's, and final
}

// single is the part of a slot that only single agreements have.
type single struct {
	valueSize int           // of this member's
	calls     []call        // that have had no result
	giveUpAt  time.Duration // or 0
	reported  bool          // the reduction's result
}

// call is what a slot remembers of a request.
type call struct {
	Request
	sender int // its seat
}

func (c call) waits() bool { return c.Abandoned == nil || !c.Abandoned() }

func (c call) listens(lane message.Lane, self int) bool {
	return lane == message.LaneRB && c.sender != self
}

func (s *slot) isAwaited() bool { return slices.ContainsFunc(s.calls, call.waits) }

func newAgreements(ss *slots) agreements {
	a := agreements{slots: ss}
	for i := range a.lanes {
		a.lanes[i].passed = make([]uint64, ss.group.N)
	}
	return a
}

func (a *agreements) request(q Request) {
	l, s, c := &a.lanes[q.Slot.Lane], a.byID[q.Slot], call{Request: q}
	if q.Slot.Lane == message.LaneRB {
		var isMember bool
		if c.sender, isMember = a.peers.epoch.Seat(q.Sender); !isMember {
			a.refuse(q, fmt.Errorf("sender %d is %w: no current member has that number", q.Sender, ErrInvalid))
			return
		}
	}
	if s == nil && q.Slot.Number >= l.closed {
		if !a.hasRoomFor(q.Slot) {
			a.reportBusy(q, "%d slots of this kind are under way", MaxSlots)
			return
		}
		s = a.join(q.Slot)
	}
	switch lane := q.Slot.Lane; {
	case s == nil, q.Slot.Number < l.closed:
		if s == nil || s.retired || !a.report(s, c.sender) {
			a.reportRetired(q.Slot, q.Sender)
		}
		return
	case s.proposed, c.listens(lane, a.group.Self):
	case lane == message.LaneBit, lane == message.LaneBV:
		a.proposeBit(s, q.Bit)
	case a.valuesInFlight() > maxValuesInFlight:
		// It stays in the slot and echoes, or members that are all busy would never deliver.
		a.reportBusy(q, "more than %d bytes of its values are under way", maxValuesInFlight)
		return
	default:
		s.valueSize = len(q.Value)
		a.broadcast(s, q.Value)
	}
	if !a.report(s, c.sender) {
		s.calls, l.stale = append(slices.DeleteFunc(s.calls, func(c call) bool { return !c.waits() }), c), true
	}
}

// hasRoomFor reports whether a lane can take a slot, if need be in the place of its lowest. A
// crowded lane still takes one that comes out of order: members whose callers race would
// otherwise fill up with different slots, and finish none.
func (a *agreements) hasRoomFor(id message.Slot) bool {
	l := &a.lanes[id.Lane]
	if len(l.slots) < MaxSlots {
		return true
	}
	inOrder := id.Number > l.slots[len(l.slots)-1].id.Number
	return len(l.slots[0].unsent) == 0 && (!inOrder || !l.isCrowded(a.group.Self))
}

func (a *agreements) reportBusy(q Request, format string, limit int) {
	a.refuse(q, fmt.Errorf("%w: "+format, ErrBusy, limit))
}

func (a *agreements) refuse(q Request, err error) {
	a.results = append(a.results, Result{Slot: q.Slot, Sender: q.Sender, Err: err})
}

func (a *agreements) proposeBit(s *slot, bit instance.Bit) {
	s.proposed = true
	to := machine.Address{Slot: s.id, Role: machine.Binary}
	if s.id.Lane == message.LaneBV {
		to.Role, to.Round = machine.BV, 1
	}
	a.post(s, to, machine.Event{Type: machine.Proposed, Value: instance.RoundBit{Round: 1, Bit: bit}})
}

// join makes a slot, and forgets the lane's lowest if there are then too many.
func (a *agreements) join(id message.Slot) *slot {
	l, s := &a.lanes[id.Lane], a.add(id)
	l.insert(s)
	if l.stale = true; len(l.slots) > MaxSlots {
		a.forgetLowest(l)
	}
	return s
}

// all yields the slots in a fixed order, which a map's would not be.
func (a *agreements) all(yield func(*slot) bool) {
	for i := range a.lanes {
		for _, s := range a.lanes[i].slots {
			if !yield(s) {
				return
			}
		}
	}
}

func (a *agreements) valuesInFlight() (size int) {
	for s := range a.all {
		if s.instances[a.group.Self].delivery == nil && s.id.Number >= a.lanes[s.id.Lane].closed {
			size += s.valueSize
		}
	}
	return size
}

// onOutput follows up what a machine has put out.
func (a *agreements) onOutput(s *slot, t *machine.Task) {
	out := &t.Output
	if out.Delivery != nil {
		a.deliver(s, t.Index, out.Verdict.Valid)
	}
	if s.giveUpAt != 0 && (out.Delivery != nil || len(s.unsent) > 0) {
		s.giveUpAt = a.clock.now + passedPatience
	}
	switch {
	case s.reduction != nil && !s.reported:
		s.reported = a.report(s, 0)
	case s.reduction == nil && (out.Delivery != nil || out.Decision != nil || s.id.Lane == message.LaneBV && len(out.BinValues) > 0):
		a.report(s, t.Index)
	}
}

// report gives out a slot's result, and says whether there is one yet.
func (a *agreements) report(s *slot, sender int) bool {
	result, m := Result{Slot: s.id}, &s.instances[sender]
	switch lane := s.id.Lane; {
	case a.isFrozen(s.id): // its machines have counted votes that are held back
		return false
	case lane == message.LaneRB && m.delivery != nil:
		result.Sender, result.Value = a.peers.numbers[sender], m.delivery.Payload
	case lane == message.LaneBV && m.binValues != 0:
		result.Bits = m.binValues
	case lane == message.LaneBit && m.decision != nil:
		result.Bits, result.Round = m.decision.Bit.Set(), m.decision.Round
	case s.chosen != nil:
		for k := range s.chosen.All() {
			result.Value = s.instances[k].delivery.Payload
		}
	default:
		return false
	}
	a.results = append(a.results, result)
	s.calls = slices.DeleteFunc(s.calls, func(c call) bool { return c.sender == sender })
	a.lanes[s.id.Lane].stale = true
	return true
}

// resume takes up stored votes. In the lanes that have no reduction to do it, it proposes
// again. Any own EST of round 1 will do: if it was an echo, a correct member proposed that value.
func (a *agreements) resume(votes []message.Message) {
	for id := message.LaneQuorum; id < message.LaneBatch; id++ {
		l, floor := &a.lanes[id], a.marks.Floors[id]
		l.closed, l.stored, l.passed[a.group.Self] = floor, floor, floor
	}
	for i, m := range votes {
		if m.Kind == message.Retired {
			a.onRetired(a.group.Self, m.Slot)
			continue
		}
		s := a.byID[m.Slot]
		if s == nil && !a.marks.Retired(m.Slot, 0) {
			s = a.join(m.Slot)
		}
		if s != nil && !s.retired {
			a.recall(s, &votes[i])
		}
	}
	for _, m := range votes {
		s := a.byID[m.Slot]
		if bit, _ := m.Bits.Single(); s != nil && s.reduction == nil && !s.proposed && m.Kind == message.Est && m.Round == 1 {
			a.proposeBit(s, bit)
		}
	}
}
