package faulty

import (
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/wire"
)

func adversary(n, k int, b Behavior) *Adversary {
	return New(Config{Members: First(n, k, b), Seed: 1})
}

func height(h int) wire.Slot { return wire.Slot{Lane: wire.LaneLog, Number: uint64(h)} }

func binaryVote(kind wire.Kind, h, round int, bits instance.Bits) wire.Message {
	return wire.Message{Kind: kind, Slot: height(h), Round: round, Bits: bits}
}

func carrying(kind wire.Kind, h int, payload string) wire.Message {
	return withPayload(wire.Message{Kind: kind, Slot: height(h)}, []byte(payload))
}

// everyKind has one message of each kind, as a correct node might send it.
func everyKind() []wire.Message {
	digest := instance.Sum([]byte("batch"))
	msgs := []wire.Message{
		binaryVote(wire.Est, 2, 1, instance.OnlyZero), binaryVote(wire.Coord, 2, 1, instance.OnlyZero), binaryVote(wire.Aux, 2, 1, instance.OnlyOne),
	}
	for _, kind := range []wire.Kind{wire.Init, wire.Answer, wire.Header, wire.Part} {
		msgs = append(msgs, carrying(kind, 2, "batch"))
	}
	for _, kind := range []wire.Kind{wire.Echo, wire.Ready, wire.Fetch, wire.Vouch} {
		msgs = append(msgs, wire.Message{Kind: kind, Slot: height(2), Digest: digest})
	}
	for _, kind := range []wire.Kind{wire.Status, wire.Starving, wire.GetBlock, wire.Join} {
		msgs = append(msgs, wire.Message{Kind: kind, Slot: height(2)})
	}
	return msgs
}

func ofKind(packets []Packet, kind wire.Kind) []Packet {
	return slices.DeleteFunc(slices.Clone(packets), func(p Packet) bool { return p.Message.Kind != kind })
}

func only(t *testing.T, packets []Packet) Packet {
	t.Helper()
	if len(packets) != 1 {
		t.Fatalf("got %d packets, want one: %+v", len(packets), packets)
	}
	return packets[0]
}
