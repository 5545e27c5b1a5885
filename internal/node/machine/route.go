package machine

import (
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/reduction"
)

// RoleOf returns the kind of machine that counts votes of a kind.
func RoleOf(kind message.Kind) Role {
	switch kind {
	case message.Est:
		return BV
	case message.Coord, message.Aux:
		return Binary
	default:
		return RB
	}
}

// AddressOf returns the machine that counts a vote.
func AddressOf(m *message.Message) Address {
	a := Address{Slot: m.Slot, Role: RoleOf(m.Kind), Index: m.Index}
	if a.Role == BV {
		a.Round = m.Round
	}
	return a
}

// Route posts what the task's output means for the other machines of its instance: a
// binary consensus broadcasts its estimates through the BVs, and they report back.
func (t *Task) Route(post func(Address, Event)) {
	if t.Slot.Lane == message.LaneBV {
		return // it runs by itself
	}
	binary := Address{Slot: t.Slot, Role: Binary, Index: t.Index}
	for _, est := range t.Output.Estimates {
		post(Address{Slot: t.Slot, Role: BV, Index: t.Index, Round: est.Round}, Event{Type: Proposed, Value: est})
	}
	if round := t.Output.Reached; round != 0 {
		post(binary, Event{Type: Reached, Value: instance.RoundBit{Round: round}})
	}
	for _, v := range t.Output.BinValues {
		post(binary, Event{Type: BinValue, Value: v})
	}
}

// RouteReduction posts what a reduction's output means for the machines of its slot.
func RouteReduction(slot message.Slot, out *reduction.Output, post func(Address, Event)) {
	for k := range out.Accept.All() {
		post(Address{Slot: slot, Role: Binary, Index: k}, Event{Type: Accepted})
	}
	for k := range out.Reject.All() {
		post(Address{Slot: slot, Role: Binary, Index: k}, Event{Type: Proposed, Value: instance.RoundBit{Bit: 0}})
	}
}
