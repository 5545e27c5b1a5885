package replica

import (
	"slices"
	"testing"

	"github.com/dbft/dbft/internal/message"
)

// The peer has heard this node's STATUS, and has started its sessions afresh before it has said anything.
func TestPeerThatFirstSpeaksFromALaterEpochIsGreetedAgain(t *testing.T) {
	b := newSubject(t, false)
	b.Up(1)
	b.hear(1)
	b.sent[1] = nil
	later := status(0)
	later.Epoch = 1
	b.hear(1, later)
	if !slices.ContainsFunc(b.sent[1], func(m message.Message) bool { return m.Kind == message.Status }) {
		t.Errorf("it is sent %v", b.sent[1])
	}
}
