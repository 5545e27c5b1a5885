package replica

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/machine"
)

// Request asks a replica to take part in a slot outside the log. Only the first
// proposal for a slot counts; a later request just gets the result again.
type Request struct {
	Slot message.Slot
	// Sender is the broadcasting member in LaneRB, and 0 elsewhere.
	Sender int
	// Value, in the lanes that have one, is valid and within the limit.
	Value []byte
	Bit   instance.Bit
}

// Result answers a [Request]. In LaneBV there is one each time bin_values grows.
type Result struct {
	Slot   message.Slot
	Sender int
	Value  []byte
	Bits   instance.Bits // the decision in LaneBit, bin_values in LaneBV
	Round  int           // of the decision, in LaneBit
	Err    error
}

// Answers reports whether the result is for a request.
func (r Result) Answers(q Request) bool {
	return r.Slot == q.Slot && (r.Sender == q.Sender || errors.Is(r.Err, ErrSlotRetired))
}

// Errors in a [Result].
var (
	ErrSlotRetired = errors.New("slot is retired")
	ErrBusy        = errors.New("node is busy")
)

// agreements runs the single agreements: the slots that the application numbers. Only it can
// start one, and each lane keeps its highest SlotWindow.
type agreements struct {
	*slots
	lanes   [message.LaneBatch][]uint64 // the numbers of each lane's slots, ascending
	results []Result                    // since the last Flush
}

// single is the part of a slot that only single agreements have.
type single struct {
	valueSize int          // of this member's
	gone      instance.Set // peers that have retired the slot
	reported  bool         // the reduction's result
}

func (a *agreements) request(q Request) {
	s := a.byID[q.Slot]
	if s == nil && !a.marks.Retired(q.Slot, 0) {
		s = a.join(q.Slot)
	}
	switch lane := q.Slot.Lane; {
	case s == nil:
		a.reportRetired(q.Slot)
		return
	case s.retired:
		return
	case s.proposed, lane == message.LaneRB && q.Sender != a.group.Self:
	case lane == message.LaneBit, lane == message.LaneBV:
		a.proposeBit(s, q.Bit)
	case a.valuesInFlight() > maxValuesInFlight:
		err := fmt.Errorf("%w: more than %d bytes of its values are under way", ErrBusy, maxValuesInFlight)
		a.results = append(a.results, Result{Slot: q.Slot, Sender: q.Sender, Err: err})
		return
	default:
		s.valueSize = len(q.Value)
		a.broadcast(s, q.Value)
	}
	if !a.report(s, q.Sender) && s.gone.Len() >= a.group.OneCorrect() {
		a.reportRetired(s.id)
	}
}

func (a *agreements) proposeBit(s *slot, bit instance.Bit) {
	s.proposed = true
	to := machine.Address{Slot: s.id, Role: machine.Binary}
	if s.id.Lane == message.LaneBV {
		to.Role, to.Round = machine.BV, 1
	}
	a.post(s, to, machine.Event{Type: machine.Proposed, Value: instance.RoundBit{Round: 1, Bit: bit}})
}

// join makes a slot, and retires the lane's lowest if there are then too many.
func (a *agreements) join(id message.Slot) *slot {
	s := a.add(id)
	numbers := a.lanes[id.Lane]
	i, _ := slices.BinarySearch(numbers, id.Number)
	numbers = slices.Insert(numbers, i, id.Number)
	if len(numbers) > SlotWindow {
		lowest := message.Slot{Lane: id.Lane, Number: numbers[0]}
		numbers = numbers[1:]
		a.marks.Floors[id.Lane] = lowest.Number + 1
		a.retire(a.byID[lowest])
		a.reportRetired(lowest)
	}
	a.lanes[id.Lane] = numbers
	return s
}

// all yields the slots in a fixed order, which a map's would not be.
func (a *agreements) all(yield func(*slot) bool) {
	for lane, numbers := range a.lanes {
		for _, number := range numbers {
			if !yield(a.byID[message.Slot{Lane: message.Lane(lane), Number: number}]) {
				return
			}
		}
	}
}

func (a *agreements) valuesInFlight() (size int) {
	for s := range a.all {
		if s.instances[a.group.Self].delivery == nil && s.gone.Len() < a.group.OneCorrect() {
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
	switch {
	case s.reduction != nil && !s.reported:
		s.reported = a.report(s, 0)
	case s.reduction == nil && (out.Delivery != nil || out.Decision != nil || s.id.Lane == message.LaneBV && len(out.BinValues) > 0):
		a.report(s, t.Index)
	}
}

// onRetired gives up on a slot once a correct member has forgotten it.
func (a *agreements) onRetired(from int, id message.Slot) {
	if s := a.byID[id]; s != nil && s.gone.Add(from) && s.gone.Len() == a.group.OneCorrect() {
		a.reportRetired(id)
	}
}

func (a *agreements) reportRetired(id message.Slot) {
	err := fmt.Errorf("%w: members keep the highest %d, and %d is not among them", ErrSlotRetired, SlotWindow, id.Number)
	a.results = append(a.results, Result{Slot: id, Err: err})
}

// report gives out a slot's result, and says whether there is one yet.
func (a *agreements) report(s *slot, sender int) bool {
	result, m := Result{Slot: s.id, Sender: sender}, &s.instances[sender]
	switch lane := s.id.Lane; {
	case lane == message.LaneRB && m.delivery != nil:
		result.Value = m.delivery.Payload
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
	return true
}

// resume takes up stored votes. In the lanes that have no reduction to do it, it proposes
// again. Any own EST of round 1 will do: if it was an echo, a correct member proposed that value.
func (a *agreements) resume(votes []message.Message) {
	for i, m := range votes {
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
