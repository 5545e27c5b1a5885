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

// Request starts on a request. A [Result] follows in some later [Commit].
func (r *Replica) Request(q Request) {
	s := r.slots[q.Slot]
	if s == nil && q.Slot.Number >= r.marks.Floors[q.Slot.Lane] {
		s = r.joinSlot(q.Slot)
	}
	switch lane := q.Slot.Lane; {
	case s == nil:
		r.reportRetired(q.Slot)
		return
	case s.retired:
		return
	case s.proposed, lane == message.LaneRB && q.Sender != r.group.Self:
	case lane == message.LaneBit, lane == message.LaneBV:
		r.proposeBit(s, q.Bit)
	case r.valuesInFlight() > maxValuesInFlight:
		err := fmt.Errorf("%w: more than %d bytes of its values are under way", ErrBusy, maxValuesInFlight)
		r.commit.Results = append(r.commit.Results, Result{Slot: q.Slot, Sender: q.Sender, Err: err})
		return
	default:
		r.broadcastValue(s, q.Value)
	}
	if !r.report(s, q.Sender) && s.gone.Len() >= r.group.OneCorrect() {
		r.reportRetired(s.id)
	}
}

func (r *Replica) proposeBit(s *slot, bit instance.Bit) {
	s.proposed = true
	event := machine.Event{Type: machine.Proposed, Value: instance.RoundBit{Round: 1, Bit: bit}}
	if s.id.Lane == message.LaneBV {
		r.post(r.bv(s, 0, 1), event)
	} else {
		r.post(r.binary(s, 0), event)
	}
}

// joinSlot makes a slot, and retires the lane's lowest if there are then too many.
func (r *Replica) joinSlot(id message.Slot) *slot {
	s := r.newSlot(id)
	numbers := r.lanes[id.Lane]
	i, _ := slices.BinarySearch(numbers, id.Number)
	numbers = slices.Insert(numbers, i, id.Number)
	if len(numbers) > SlotWindow {
		lowest := message.Slot{Lane: id.Lane, Number: numbers[0]}
		numbers = numbers[1:]
		r.marks.Floors[id.Lane] = lowest.Number + 1
		r.retire(r.slots[lowest])
		r.reportRetired(lowest)
	}
	r.lanes[id.Lane] = numbers
	return s
}

func (r *Replica) valuesInFlight() (size int) {
	for _, s := range r.slots {
		if s.id.Lane != message.LaneLog && s.instances[r.group.Self].delivery == nil && s.gone.Len() < r.group.OneCorrect() {
			size += s.proposalSize
		}
	}
	return size
}

// onRetired gives up on a slot once a correct member has forgotten it.
func (r *Replica) onRetired(from int, id message.Slot) {
	if s := r.slots[id]; s != nil && s.gone.Add(from) && s.gone.Len() == r.group.OneCorrect() {
		r.reportRetired(id)
	}
}

func (r *Replica) reportRetired(id message.Slot) {
	err := fmt.Errorf("%w: members keep the highest %d, and %d is not among them", ErrSlotRetired, SlotWindow, id.Number)
	r.commit.Results = append(r.commit.Results, Result{Slot: id, Err: err})
}

// report gives out a slot's result, and says whether there is one yet.
func (r *Replica) report(s *slot, sender int) bool {
	result, m := Result{Slot: s.id, Sender: sender}, &s.instances[sender]
	switch lane := s.id.Lane; {
	case lane == message.LaneRB && m.delivery != nil:
		result.Value = m.delivery.Payload
	case lane == message.LaneBV && m.binValues != 0:
		result.Bits = m.binValues
	case lane == message.LaneBit && m.decision != nil:
		result.Bits, result.Round = m.decision.Bit.Set(), m.decision.Round
	case lane != message.LaneLog && s.chosen != nil:
		for k := range s.chosen.All() {
			result.Value = s.instances[k].delivery.Payload
		}
	default:
		return false
	}
	r.commit.Results = append(r.commit.Results, result)
	return true
}
