package faulty

import (
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/wire"
)

// equivocator splits the cluster afresh for each instance, and tells each side
// its own story. All equivocating members back each other's stories.
type equivocator struct {
	random  random
	members []Behavior

	// The last second proposal, which is made once for all the peers that get it.
	original instance.Digest
	variant  wire.Message
}

func (e *equivocator) send(p Packet, out []Packet) []Packet {
	m := &p.Message
	d := e.random.about(m).with(int(m.Kind), m.Round, p.To)
	switch m.Kind {
	case wire.Init:
		return e.propose(p, out)
	case wire.Echo, wire.Ready:
		if e.members[m.Index] == Equivocate {
			return out // sent with the INIT
		}
		if d.below(2) == 0 {
			m.Digest[0]++
		}
	case wire.Est, wire.Coord:
		m.Bits = randomBit(e.random.about(m).with(m.Round, p.To))
	case wire.Aux:
		m.Bits = randomBit(e.random.about(m).with(m.Round, p.To))
		if d.below(4) == 0 {
			m.Bits = instance.Both
		}
	default:
		return append(out, p)
	}
	out = append(out, p)
	// A second vote, the same or its opposite, must not count.
	switch d.below(8) {
	case 0, 1:
		out = append(out, p)
	case 2:
		m.Bits = flip(m.Bits)
		out = append(out, p)
	}
	return out
}

// propose sends one of two proposals, with every accomplice's ECHO and READY for it.
func (e *equivocator) propose(p Packet, out []Packet) []Packet {
	m := &p.Message
	if e.random.about(m).with(p.To).below(2) == 1 {
		if e.original != m.Digest || e.variant.Slot != m.Slot {
			e.original, e.variant = m.Digest, withPayload(*m, variant(m, len(e.members)))
		}
		m.Payload, m.Digest = e.variant.Payload, e.variant.Digest
	}
	out = append(out, p)
	for k, b := range e.members {
		if b != Equivocate || k == p.To {
			continue
		}
		for _, kind := range []wire.Kind{wire.Echo, wire.Ready} {
			vote := wire.Message{Kind: kind, Slot: m.Slot, Index: m.Index, Digest: m.Digest}
			out = append(out, Packet{From: k, To: p.To, Message: vote})
		}
	}
	return out
}

// variant returns a payload that differs from m's. In the log it is a valid one that invents no
// transaction: the same batch with a longer form of its first number, or a proposal that names nothing and
// complains about everybody.
func variant(m *wire.Message, n int) []byte {
	if m.Slot.Lane == wire.LaneBatch {
		return append([]byte{0x80}, m.Payload...)
	}
	p, err := chain.ParseProposal(m.Payload, m.Digest, n)
	if err != nil || m.Slot.Lane != wire.LaneLog {
		return altered(m.Payload)
	}
	p.Names = nil
	for k := range n {
		p.Complaints.Add(k)
	}
	return p.Encode()
}

// altered returns a copy of payload with another last byte.
func altered(payload []byte) []byte {
	if len(payload) == 0 {
		return []byte{'?'}
	}
	payload = slices.Clone(payload)
	payload[len(payload)-1] ^= 1
	return payload
}

func withPayload(m wire.Message, payload []byte) wire.Message {
	m.Payload, m.Digest = payload, instance.Sum(payload)
	return m
}
