package wire

import (
	"slices"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

// The format's constants, which all members must share.
const (
	version = 2

	maxFrameMessages = 4096
	maxBody          = 512 << 10 // more than maxFrameMessages can take
	// framePayloads bounds the payloads of a frame that has more than one.
	framePayloads = 64 << 10
)

// The optional parts of an entry, in the order in which they travel.
func hasRound(k Kind) bool { return k >= Est && k <= Aux }
func hasIndex(k Kind) bool { return k.IsVote() || k == Part }
func hasDigest(k Kind) bool {
	return k >= Init && k <= Answer || k >= Status && k <= GetBlock || k >= message.GetSnapshot && k != message.GetReach || k.HasPayload()
}

func known(k Kind) bool { return k.IsVote() || k.IsNotice() }

// entryLen is the number of elements in an entry of this kind.
func entryLen(k Kind) int {
	n := 3
	if hasRound(k) {
		n += 2
	}
	if hasIndex(k) {
		n++
	}
	if hasDigest(k) {
		n++
	}
	if k.HasPayload() {
		n++
	}
	return n
}

// Encoder writes the bodies of frames. The zero value is ready for use.
type Encoder struct {
	out     appender
	msgpack *msgpack.Encoder
}

// Append appends to buf a body with as many of msgs as one frame holds, and returns
// how many those are. They have one Epoch. A body has the size and digest of a payload,
// not its bytes.
func (e *Encoder) Append(buf []byte, msgs []Message) (body []byte, count int) {
	if e.msgpack == nil {
		e.msgpack = msgpack.NewEncoder(&e.out)
	}
	e.out, count = buf, frameLen(msgs)
	var epoch uint32
	if count > 0 {
		epoch = msgs[0].Epoch
	}
	e.uint(uint64(epoch))
	for rest := msgs[:count]; len(rest) > 0; {
		n := runLen(rest)
		e.entry(rest[:n])
		rest = rest[n:]
	}
	body, e.out = e.out, nil
	return body, count
}

func frameLen(msgs []Message) int {
	msgs = msgs[:min(len(msgs), maxFrameMessages)]
	payloads := 0
	for i := range msgs {
		size := len(payloadOf(&msgs[i]))
		if msgs[i].Epoch != msgs[0].Epoch || size > 0 && payloads > 0 && payloads+size > framePayloads {
			return i
		}
		payloads += size
	}
	return len(msgs)
}

// runLen is the number of leading messages that can share an entry: votes that
// differ only in digest and in instance, in ascending order.
func runLen(msgs []Message) int {
	first, n := &msgs[0], 1
	if !first.Kind.IsVote() || first.Kind.HasPayload() || first.Index < 0 {
		return 1
	}
	for ; n < len(msgs); n++ {
		m := &msgs[n]
		alike := m.Kind == first.Kind && m.Slot == first.Slot && m.Round == first.Round && m.Bits == first.Bits
		if !alike || m.Index <= msgs[n-1].Index || m.Index >= instance.MaxMembers {
			break
		}
	}
	return n
}

// entry ignores msgpack's errors, which are only its writer's: an appender has none.
func (e *Encoder) entry(run []Message) {
	m := &run[0]
	_ = e.msgpack.EncodeArrayLen(entryLen(m.Kind))
	e.uint(uint64(m.Kind))
	e.uint(uint64(m.Slot.Lane))
	e.uint(m.Slot.Number)
	if hasRound(m.Kind) {
		e.uint(uint64(m.Round))
		e.uint(uint64(m.Bits))
	}
	if len(run) > 1 {
		e.bitSet(run)
	} else if hasIndex(m.Kind) {
		e.uint(uint64(m.Index))
	}
	if hasDigest(m.Kind) {
		_ = e.msgpack.EncodeBytesLen(len(run) * len(m.Digest))
		e.out = slices.Grow(e.out, len(run)*len(m.Digest)+macSize)
		for i := range run {
			e.out = append(e.out, run[i].Digest[:]...)
		}
	}
	if m.Kind.HasPayload() {
		e.uint(uint64(len(m.Payload)))
	}
}

func (e *Encoder) bitSet(run []Message) {
	var set [instance.MaxMembers / 8]byte
	for i := range run {
		set[run[i].Index/8] |= 1 << (run[i].Index % 8)
	}
	size := run[len(run)-1].Index/8 + 1
	_ = e.msgpack.EncodeBytesLen(size)
	e.out = append(e.out, set[:size]...)
}

// uint spares a call for the many numbers that are their own encoding.
func (e *Encoder) uint(v uint64) {
	if v > uint64(msgpcode.PosFixedNumHigh) {
		_ = e.msgpack.EncodeUint(v)
		return
	}
	e.out = append(e.out, byte(v))
}

type appender []byte

func (a *appender) Write(p []byte) (int, error) {
	*a = append(*a, p...)
	return len(p), nil
}

func (a *appender) WriteByte(b byte) error {
	*a = append(*a, b)
	return nil
}
