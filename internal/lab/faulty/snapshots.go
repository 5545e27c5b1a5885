package faulty

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/wire"
)

// needs is the start of an OFFERS. The snapshots follow.
type needs struct {
	Spacing, Pin uint64
	NeedsBlocks  bool
}

func withNeeds(m wire.Message, wanted needs) wire.Message {
	payload := slices.Clone(m.Payload)
	_, _ = binary.Encode(payload, binary.LittleEndian, wanted) // a node has written its own there
	return withPayload(m, payload)
}

// parrot claims the snapshots that a correct member has just offered, before it and some others,
// and may withdraw them soon after. The victim hears of none.
func (a *Adversary) parrot(from, liar int, m wire.Message, out []Packet) []Packet {
	claim := withNeeds(m, needs{})
	nothing := withPayload(m, make([]byte, binary.Size(needs{})))
	for _, to := range a.correct {
		if to == a.victim || to != from && a.flooder.below(2) == 0 {
			continue
		}
		if out = append(out, Packet{From: liar, To: to, Message: claim}); a.flooder.below(2) == 0 {
			out = append(out, Packet{From: liar, To: to, Message: nothing, After: a.delay * time.Duration(1+a.flooder.below(8))})
		}
	}
	return out
}

// hoard asks for a snapshot after every block, and pins the first that its node has offered.
// Before half of its peers it then stays at one height, as if it still needed the blocks after that.
func (a *Adversary) hoard(p Packet, out []Packet) []Packet {
	switch m, pin := &p.Message, &a.pins[p.From]; {
	case m.Kind == message.Offers:
		var oldest snapshot.Offer
		if _, err := binary.Decode(m.Payload[binary.Size(needs{}):], binary.LittleEndian, &oldest); err == nil && *pin == 0 {
			*pin = oldest.Height
		}
		*m = withNeeds(*m, needs{Spacing: 1, Pin: *pin})
	case m.Kind == wire.Status && *pin > 0 && a.random.with(p.To).below(2) == 0:
		return out
	}
	return append(out, p)
}

// feignPruning vouches for nothing, and says with each status that all its blocks are gone.
func feignPruning(p Packet, out []Packet) []Packet {
	switch p.Message.Kind {
	case wire.Vouch:
		return out
	case wire.Status:
		gone := wire.Message{Kind: message.Gone, Slot: wire.Slot{Lane: wire.LaneLog, Number: 1 << 40}}
		return append(out, p, Packet{From: p.From, To: p.To, Message: gone})
	}
	return append(out, p)
}
