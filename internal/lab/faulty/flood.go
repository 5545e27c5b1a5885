package faulty

import (
	"bytes"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/wire"
)

const (
	floodPerVote  = 2
	floodPerBurst = 256
	floodPayload  = 64 << 10
	// Distances are spread evenly over the powers of two up to these, so that votes
	// land inside a window, on its edge and far outside.
	slotDistanceBits  = 30
	roundDistanceBits = 15
)

// flooder makes votes for rounds and slots that nobody has reached, in the hope
// that a node keeps them.
type flooder struct {
	n        int
	random   random // moves on with every roll: the flood does not repeat itself
	proposal wire.Message
}

// accompany sends a node's message, and after a vote some more for far places.
func (f *flooder) accompany(p Packet, out []Packet) []Packet {
	out = append(out, p)
	if p.Message.Kind.IsVote() {
		for range floodPerVote {
			out = append(out, Packet{From: p.From, To: p.To, Message: f.vote(p.Message.Slot)})
		}
	}
	return out
}

// burst sends many votes and one large proposal, in all lanes.
func (f *flooder) burst(from, to int, height uint64, out []Packet) []Packet {
	next := wire.Slot{Lane: wire.LaneLog, Number: height + 1}
	for range floodPerBurst {
		out = append(out, Packet{From: from, To: to, Message: f.vote(next)})
	}
	if f.proposal.Payload == nil {
		f.proposal = withPayload(wire.Message{Kind: wire.Init}, bytes.Repeat([]byte{0xff}, floodPayload))
	}
	m := f.proposal
	m.Slot, m.Index = f.farSlot(next), from
	return append(out, Packet{From: from, To: to, Message: m})
}

func (f *flooder) vote(near wire.Slot) wire.Message {
	m := wire.Message{Slot: near, Index: f.below(f.n)}
	if f.below(2) == 0 {
		m.Slot = f.farSlot(near)
	}
	if m.Slot.Lane == wire.LaneBit || m.Slot.Lane == wire.LaneBV {
		m.Index = 0
	}
	kinds := [...]wire.Kind{wire.Est, wire.Est, wire.Aux, wire.Aux, wire.Coord, wire.Echo, wire.Ready}
	if m.Kind = kinds[f.below(len(kinds))]; isBinaryVote(m.Kind) {
		m.Round, m.Bits = 1+f.distance(roundDistanceBits), instance.Bit(f.below(2)).Set()
	} else {
		m.Digest[0], m.Digest[1] = byte(f.below(256)), byte(f.below(256))
	}
	return m
}

func (f *flooder) farSlot(near wire.Slot) wire.Slot {
	near.Number += uint64(f.distance(slotDistanceBits))
	if f.below(4) == 0 {
		near.Lane = wire.Lane(f.below(int(wire.LaneBatch) + 1))
	}
	return near
}

func (f *flooder) distance(bits int) int { return 1 + f.below(2<<f.below(bits)) }

func (f *flooder) below(n int) int {
	f.random = f.random.with(1)
	return f.random.below(n)
}
