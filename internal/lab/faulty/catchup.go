package faulty

import (
	"math"
	"slices"
	"time"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/wire"
)

const (
	trickleStep    = 5 * time.Second
	blocksPerBurst = 16
	blocksPerPush  = 64
)

// lieAboutHeight claims a height a little or far beyond the true one, and vouches
// for false hashes. All liars tell the same lies.
func (a *Adversary) lieAboutHeight(p Packet, out []Packet) []Packet {
	m := &p.Message
	switch m.Kind {
	case wire.Status, wire.Starving:
		leads := [...]uint64{1, 20, 1 << 40}
		m.Slot.Number += leads[a.random.with(p.To).below(len(leads))]
		clear(m.Digest[:]) // the hash of its true height would give it away
		next := wire.Slot{Lane: wire.LaneLog, Number: a.heights[p.From] + 1}
		return append(out, p, Packet{From: p.From, To: p.To, Message: wire.Message{Kind: wire.Vouch, Slot: next}})
	case wire.Vouch:
		clear(m.Digest[:])
	}
	return append(out, p)
}

// damage spoils the batches that a node serves, and every other header and piece of a snapshot, so that
// some requests get as far as the batches. Its hashes stay true, so it is asked.
func damage(m wire.Message) wire.Message {
	if m.Kind == wire.Part || m.Kind == wire.Answer || m.Kind == message.Snapshot && m.Slot.Number%4 > 1 || m.Kind == wire.Header && m.Slot.Number%2 == 0 {
		return withPayload(m, altered(m.Payload))
	}
	return m
}

// trickle lets a header go at once, to show good will, and then one batch at a time.
func trickle(m *wire.Message) time.Duration {
	if m.Kind == wire.Part || m.Kind == wire.Answer || m.Kind == message.Snapshot {
		return trickleStep * time.Duration(1+m.Index)
	}
	return 0
}

// askForBlocks asks for the first blocks of the chain, once more.
func askForBlocks(from, to int, height uint64, out []Packet) []Packet {
	for h := range min(height, blocksPerBurst) {
		m := wire.Message{Kind: wire.GetBlock, Slot: wire.Slot{Lane: wire.LaneLog, Number: h + 1}}
		out = append(out, Packet{From: from, To: to, Message: m})
	}
	return out
}

// feignProgress claims the peer's own height and to have read everything, so that the peer goes on sending its
// votes and batches, and asks for blocks on top of them.
func feignProgress(from, to int, height uint64, out []Packet) []Packet {
	status := wire.Message{Kind: wire.Status, Slot: wire.Slot{Lane: wire.LaneLog, Number: height}}
	got := wire.Message{Kind: wire.Got, Slot: wire.Slot{Lane: wire.LaneBatch, Number: math.MaxUint64}}
	return askForBlocks(from, to, min(height, 1), append(out, Packet{From: from, To: to, Message: got}, Packet{From: from, To: to, Message: status}))
}

// starve asks to be waited for in every status, and keeps its proposals back.
func starve(p Packet, out []Packet) []Packet {
	switch p.Message.Kind {
	case wire.Init:
		return out
	case wire.Status:
		p.Message.Kind = wire.Starving
	}
	return append(out, p)
}

// push makes up requests of a peer that is behind, for the blocks that it will need
// last. The member's own node then serves them.
func (a *Adversary) push(from, to int, msgs []wire.Message) []wire.Message {
	heard, top := slices.Clip(msgs), a.heights[to]
	for _, m := range msgs {
		if m.Kind != wire.Status || m.Slot.Number+2 >= top || m.Slot.Number < a.nextPush[[2]int{from, to}] {
			continue
		}
		a.nextPush[[2]int{from, to}] = m.Slot.Number + blocksPerPush/2
		for h := top; h > m.Slot.Number+2 && h+blocksPerPush > top; h-- {
			heard = append(heard, wire.Message{Kind: wire.GetBlock, Epoch: m.Epoch, Slot: wire.Slot{Lane: wire.LaneLog, Number: h}})
		}
	}
	return heard
}
