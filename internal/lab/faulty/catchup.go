package faulty

import (
	"time"

	"github.com/dbft/dbft/wire"
)

const (
	trickleStep    = 5 * time.Second
	blocksPerBurst = 16
)

// lieAboutHeight claims a height a little or far beyond the true one, and vouches
// for false hashes. All liars tell the same lies.
func (a *Adversary) lieAboutHeight(p Packet, out []Packet) []Packet {
	m := &p.Message
	switch m.Kind {
	case wire.Status, wire.Starving:
		leads := [...]uint64{1, 20, 1 << 40}
		m.Slot.Number += leads[a.random.with(p.To).below(len(leads))]
		next := wire.Slot{Lane: wire.LaneLog, Number: a.heights[p.From] + 1}
		return append(out, p, Packet{From: p.From, To: p.To, Message: wire.Message{Kind: wire.Vouch, Slot: next}})
	case wire.Vouch:
		clear(m.Digest[:])
	}
	return append(out, p)
}

// damage spoils the batches that a node serves, and every other header, so that
// some requests get as far as the batches. Its hashes stay true, so it is asked.
func damage(m wire.Message) wire.Message {
	if m.Kind == wire.Part || m.Kind == wire.Answer || m.Kind == wire.Header && m.Slot.Number%2 == 0 {
		return withPayload(m, altered(m.Payload))
	}
	return m
}

// trickle lets a header go at once, to show good will, and then one batch at a time.
func trickle(m *wire.Message) time.Duration {
	if m.Kind == wire.Part || m.Kind == wire.Answer {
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

// feignProgress claims the peer's own height, so that the peer goes on sending its
// votes and batches, and asks for blocks on top of them.
func feignProgress(from, to int, height uint64, out []Packet) []Packet {
	status := wire.Message{Kind: wire.Status, Slot: wire.Slot{Lane: wire.LaneLog, Number: height}}
	return askForBlocks(from, to, min(height, 1), append(out, Packet{From: from, To: to, Message: status}))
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
