package replica

import (
	"slices"
	"time"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// transfers paces messages that each put a single agreement's value on one link: FETCHes,
// or INITs that are sent again. Hundreds can fall due at once, after a restart
// or at a late member, and would be more than the link queues.
type transfers struct {
	waiting []message.Message
	open    []transfer
}

type linkTransfers struct{ asking, resending transfers }

type transfer struct {
	message.Message
	expires time.Duration
}

func sameInstance(a, b *message.Message) bool { return a.Slot == b.Slot && a.Index == b.Index }

func (t *transfers) add(m message.Message) {
	if !slices.ContainsFunc(t.waiting, func(w message.Message) bool { return sameInstance(&w, &m) }) {
		t.waiting = append(t.waiting, m)
	}
}

// finish makes room, now that the answer to an open transfer has come.
func (t *transfers) finish(answer *message.Message) {
	t.open = slices.DeleteFunc(t.open, func(o transfer) bool { return sameInstance(&o.Message, answer) })
}

func (ss *slots) startTransfers() {
	for k := range ss.transfers {
		if ss.peers.all[k].up {
			ss.start(&ss.transfers[k].asking, k)
			ss.start(&ss.transfers[k].resending, k)
		}
	}
}

func (ss *slots) start(t *transfers, k int) {
	if len(t.waiting)+len(t.open) == 0 {
		return
	}
	gone := func(m *message.Message) bool { return ss.byID[m.Slot] == nil }
	needless := func(m message.Message) bool { return gone(&m) || ss.byID[m.Slot].instances[m.Index].delivery != nil }
	t.waiting = slices.DeleteFunc(t.waiting, needless)
	t.open = slices.DeleteFunc(t.open, func(o transfer) bool {
		// An answer comes even if another peer's has come first.
		return o.expires <= ss.clock.now || gone(&o.Message) || o.Kind == message.Init && needless(o.Message)
	})

	largest := chain.MaxPayload(ss.cfg.MaxTx)
	size := func(m *message.Message) int {
		if m.Kind == message.Fetch {
			return largest
		}
		return len(m.Payload)
	}
	room := maxTransfers * largest
	for i := range t.open {
		room -= size(&t.open[i].Message)
	}
	for ; len(t.waiting) > 0 && room > 0; t.waiting = t.waiting[1:] {
		m := t.waiting[0]
		room -= size(&m)
		t.open = append(t.open, transfer{m, ss.clock.now + transferPatience})
		ss.peers.send(k, m)
	}
	if len(t.waiting) > 0 {
		ss.clock.due(t.open[0].expires)
	}
}
