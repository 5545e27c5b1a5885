package faulty

import (
	"fmt"
	"slices"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/wire"
)

// junkAhead is how far beyond its node's last batch a member sends junk.
const junkAhead = 32

// forgeBatch returns a well-formed batch of one transaction, to take the place of m's.
func forgeBatch(m wire.Message, tx []byte) wire.Message {
	return withPayload(m, chain.EncodeBatch(1, chain.AppendTx(nil, "", tx)))
}

// filler is a transaction of at least size bytes, which differs for each tag.
func filler(tag, size int) []byte {
	tx := fmt.Appendf(nil, "junk%d", tag)
	return append(tx, make([]byte, max(size-len(tx), 0))...)
}

// split gives each peer a payload of its own, and asks to be waited for.
func split(m wire.Message, to int) wire.Message {
	switch {
	case m.Kind == wire.Status:
		m.Kind = wire.Starving
	case m.Kind == wire.Init && m.Slot.Lane == wire.LaneBatch:
		return forgeBatch(m, filler(to, 0))
	case m.Kind == wire.Init:
		return withPayload(m, append(slices.Clip(m.Payload), byte('a'+to)))
	}
	return m
}

// junk replaces a batch by large ones that can be echoed and never delivered: one for
// each peer, or one for the victim while the others agree on a tiny one.
func (a *Adversary) junk(m wire.Message, to int) wire.Message {
	switch {
	case m.Kind != wire.Init || m.Slot.Lane != wire.LaneBatch:
		return m
	case to != a.victim && a.random.about(&m).below(2) == 0:
		return forgeBatch(m, filler(a.group.N, 0))
	}
	return forgeBatch(m, filler(to, a.maxTx))
}

// junkBurst goes on where the member's own node would wait for its batches to commit.
func (a *Adversary) junkBurst(from, to int, out []Packet) []Packet {
	m := a.lastInits[from][wire.LaneBatch]
	m.Kind, m.Slot.Lane, m.Index = wire.Init, wire.LaneBatch, from
	m.Slot.Number += uint64(1 + a.flooder.below(junkAhead))
	return append(out, Packet{From: from, To: to, Message: a.junk(m, to)})
}

// provoke shows every sign of wanting the next height, with nothing to put in it.
func (a *Adversary) provoke(from, to int, out []Packet) []Packet {
	next := wire.Slot{Lane: wire.LaneLog, Number: a.heights[from] + 1}
	init := withPayload(wire.Message{Kind: wire.Init, Slot: next, Index: from}, a.lastInits[from][wire.LaneLog].Payload)
	msgs := []wire.Message{
		{Kind: wire.Join, Slot: next},
		{Kind: wire.Est, Slot: next, Index: to, Round: 1, Bits: randomBit(a.random.about(&init))},
		{Kind: wire.Echo, Slot: next, Index: from, Digest: init.Digest},
		init,
	}
	// In time it tries each of them without those that follow.
	for _, m := range msgs[:1+a.flooder.below(len(msgs))] {
		out = append(out, Packet{From: from, To: to, Message: m})
	}
	return out
}

// censor drops the victim's payloads, and every member's plea to be waited for.
func (a *Adversary) censor(from int, msgs []wire.Message) (heard []wire.Message) {
	for _, m := range msgs {
		if m.Kind == wire.Starving {
			m.Kind = wire.Status
		}
		if from != a.victim || !m.Kind.HasPayload() {
			heard = append(heard, m)
		}
	}
	return heard
}
