package faulty

import (
	"math"

	"github.com/dbft/dbft/internal/message"
)

// bearFalseWitness lies about a node's reach, its clock and its state. All liars claim the same state.
func (a *Adversary) bearFalseWitness(p Packet, out []Packet) []Packet {
	extremes := [...]uint64{0, 0, 1 << 40, math.MaxUint64}
	extreme := extremes[a.flooder.below(len(extremes))]
	switch m := &p.Message; m.Kind {
	case message.Reach:
		*m = message.ReachOf(m.Slot.Number, extreme)
	case message.Clock:
		m.Slot.Number = extreme
	case message.State, message.OtherState:
		m.Digest = [len(m.Digest)]byte{1}
	}
	return append(out, p)
}
