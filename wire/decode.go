package wire

import (
	"math"
	"math/bits"
	"slices"

	"github.com/dbft/dbft/instance"
)

// Decoder reads the bodies of frames. It trusts no length, and neither nests nor skips.
type Decoder struct {
	// MaxPayload is the size of the largest payload that is accepted.
	MaxPayload int

	in       cursor
	msgs     []Message
	payloads int // their bytes so far
	// The frame before is the best guess at how many messages a body holds.
	lastLen, lastSize int
}

// Decode returns the messages of a body, or an error that wraps ErrBadFrame. Each
// Payload is allocated at its size, to be filled with the bytes after the body.
func (d *Decoder) Decode(body []byte) ([]Message, error) {
	d.in.reset(body)
	d.msgs, d.payloads = nil, 0
	epoch := uint32(d.in.uint("epoch", math.MaxUint32))
	if d.in.more() {
		d.msgs = make([]Message, 0, max(min(d.lastLen, d.lastLen*len(body)/max(d.lastSize, 1)+1), 1))
	}
	for d.in.more() {
		d.entry(epoch)
	}
	msgs := d.msgs
	d.msgs, d.lastLen, d.lastSize = nil, len(msgs), len(body)
	if d.in.err != nil {
		return nil, d.in.err
	}
	return msgs, nil
}

func (d *Decoder) entry(epoch uint32) {
	in := &d.in
	elements := in.arrayLen()
	m := Message{Kind: Kind(in.uint("kind", math.MaxUint8)), Epoch: epoch}
	if !known(m.Kind) || elements != entryLen(m.Kind) {
		in.refuse("kind")
		return
	}
	m.Slot = Slot{Lane: Lane(in.uint("lane", math.MaxUint8)), Number: in.uint("slot", math.MaxUint64)}
	if hasRound(m.Kind) {
		m.Round = int(in.uint("round", math.MaxInt))
		m.Bits = instance.Bits(in.uint("bits", math.MaxUint8))
	}
	first := len(d.msgs)
	switch {
	case !hasIndex(m.Kind):
		d.add(&m)
	case !m.Kind.HasPayload() && in.atBytes():
		set := in.bytes("bit set", instance.MaxMembers/8)
		d.reserve(set)
		for i, b := range set {
			for ; b != 0; b &= b - 1 {
				m.Index = i*8 + bits.TrailingZeros8(b)
				d.add(&m)
			}
		}
	default:
		m.Index = int(in.uint("index", instance.MaxMembers-1))
		d.add(&m)
	}
	run := d.msgs[first:]
	if len(run) == 0 {
		in.refuse("bit set")
		return
	}
	if hasDigest(m.Kind) {
		d.digests(run)
	}
	if m.Kind.HasPayload() {
		run[0].Payload = d.payload()
	}
}

// reserve makes room for the votes of a bit set.
func (d *Decoder) reserve(set []byte) {
	count := 0
	for _, b := range set {
		count += bits.OnesCount8(b)
	}
	d.msgs = slices.Grow(d.msgs, count)
}

func (d *Decoder) add(m *Message) {
	if len(d.msgs) == maxFrameMessages {
		d.in.refuse("number of messages")
		return
	}
	d.msgs = append(d.msgs, *m)
}

func (d *Decoder) digests(run []Message) {
	const size = len(instance.Digest{})
	all := d.in.bytes("digest", len(run)*size)
	if len(all) != len(run)*size {
		d.in.refuse("digest")
		return
	}
	for i := range run {
		run[i].Digest = instance.Digest(all[i*size:])
	}
}

func (d *Decoder) payload() []byte {
	room := d.MaxPayload
	if d.payloads > 0 {
		room = min(room, max(framePayloads-d.payloads, 0))
	}
	size := int(d.in.uint("payload size", uint64(room)))
	d.payloads += size
	return make([]byte, size)
}
