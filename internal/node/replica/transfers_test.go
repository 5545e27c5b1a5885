package replica

import (
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

func TestValuesAreSentAgainAFewAtATime(t *testing.T) {
	b := newSubject(t, false)
	b.cfg.MaxTx = 1 << 20
	const values = 15
	value := make([]byte, b.cfg.MaxTx)
	for slot := range uint64(values) {
		b.Request(Request{Slot: message.Slot{Lane: message.LaneRB, Number: slot}, Value: value})
	}
	b.hear(1)
	b.Up(1)
	b.hear(1, status(0))
	first := b.count(1, message.Init)
	if first == 0 || first > maxTransfers+1 {
		t.Fatalf("%d values were sent at once", first)
	}
	ready := message.Message{Kind: message.Ready, Slot: message.Slot{Lane: message.LaneRB}, Digest: instance.Sum(value)}
	b.hear(1, ready)
	if b.hear(2, ready); b.count(1, message.Init) != first+1 {
		t.Fatalf("a delivery made room for %d", b.count(1, message.Init)-first)
	}
	at, _ := b.Deadline()
	for ; at != 0; at, _ = b.Deadline() {
		b.Tick(at)
		b.hear(1)
	}
	if sent := b.count(1, message.Init); sent != values {
		t.Fatalf("in the end, %d of %d were sent", sent, values)
	}
}
