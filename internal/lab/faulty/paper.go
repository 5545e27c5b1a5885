package faulty

import (
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/wire"
)

// flip is Byz1: 0 for 1 and 1 for 0, which leaves {0,1} as it is.
func flip(bits instance.Bits) instance.Bits {
	if v, single := bits.Single(); single {
		return (1 - v).Set()
	}
	return bits
}

// flipOrRandom is Byz3: Byz1, with a random value in each COORD message.
func (a *Adversary) flipOrRandom(p *Packet) instance.Bits {
	m := &p.Message
	if m.Kind != wire.Coord {
		return flip(m.Bits)
	}
	return randomBit(a.random.about(m).with(m.Round, p.To))
}

// coalition is Byz4. Its votes are made at each correct member, the moment that
// member has to do with a round, and take the place of its own nodes' votes.
type coalition struct {
	group            instance.Group
	random           random
	members, victims []int
	played           recent[contact, struct{}]
}

// contact is a correct member's first contact with a round. It counts once for
// each direction, as a member drops the votes of a slot until it has joined it.
type contact struct {
	slot                 wire.Slot
	index, round, victim int
	direction            direction
}

type direction bool

const sending, receiving direction = true, false

func (c *coalition) see(victim int, d direction, m *wire.Message, out []Packet) []Packet {
	if len(c.members) == 0 {
		return out
	}
	s := contact{m.Slot, m.Index, m.Round, victim, d}
	switch {
	case isBinaryVote(m.Kind):
	case (m.Kind == wire.Echo || m.Kind == wire.Ready) && m.Slot.Lane != wire.LaneRB && d == sending:
		s.round = 1 // the fast path enters round 1 without an EST
	default:
		return out
	}
	if _, played := c.played.get(s); played {
		return out
	}
	c.played.put(s, struct{}{})
	return c.play(s, c.random.about(m), out)
}

// play sends a round's votes to one victim. The letters are the appendix's goals.
func (c *coalition) play(s contact, d random, out []Packet) []Packet {
	vote := func(from int, kind wire.Kind, v instance.Bit) {
		m := wire.Message{Kind: kind, Slot: s.slot, Index: s.index, Round: s.round, Bits: v.Set()}
		out = append(out, Packet{From: from, To: s.victim, Message: m, Instant: true})
	}
	parity := instance.Bit(s.round % 2)
	aux := parity // (e)
	if s.victim == c.victims[d.with(s.round).below(len(c.victims))] {
		aux = 1 - parity // (d)
	}
	for _, k := range c.members {
		vote(k, wire.Est, 1-parity) // (a)
		vote(k, wire.Est, parity)   // (c)
	}
	if s.slot.Lane == wire.LaneBV {
		return out
	}
	for _, k := range c.members {
		if k == c.group.Coordinator(s.round) {
			vote(k, wire.Coord, 1-parity) // (b)
		}
		vote(k, wire.Aux, aux)
	}
	return out
}
