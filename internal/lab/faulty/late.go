package faulty

import (
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/wire"
)

const (
	minHold = 100 * time.Microsecond
	maxHold = 5 * time.Second
)

// latecomer searches for the last moment at which the others still wait for its
// proposal. It holds the next one back longer when one was accepted unopposed, and
// less when a correct member gave up on one.
type latecomer struct {
	hold  time.Duration
	tries recent[wire.Slot, try]
}

type try struct {
	hold   time.Duration
	judged bool
}

// delay returns how long p is held back: the proposal, and the ECHO that would announce it.
func (l *latecomer) delay(p *Packet) time.Duration {
	m := &p.Message
	if m.Index != p.From || m.Kind != wire.Init && m.Kind != wire.Echo {
		return 0
	}
	t, ok := l.tries.get(m.Slot)
	if !ok {
		t.hold = l.hold
		l.tries.put(m.Slot, t)
	}
	return t.hold
}

// learn takes a correct member's message about this member's instance. The first
// binary vote tells how the try went.
func (l *latecomer) learn(m *wire.Message) {
	if m.Kind != wire.Est && m.Kind != wire.Aux {
		return
	}
	t, ok := l.tries.get(m.Slot)
	if !ok || t.judged {
		return
	}
	l.tries.put(m.Slot, try{t.hold, true})
	if m.Bits == instance.OnlyOne {
		l.hold = min(t.hold*5/4, maxHold)
	} else {
		l.hold = max(t.hold*3/4, minHold)
	}
}
