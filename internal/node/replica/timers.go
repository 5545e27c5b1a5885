package replica

import (
	"slices"
	"sort"
	"time"

	"github.com/dbft/dbft/internal/node/machine"
)

// timer belongs to a machine or, with a nil handle, is its slot's grace.
type timer struct {
	at     time.Duration
	slot   *slot
	handle *handle
	tag    int
}

// Tick sets the time, and fires the timers that are due.
func (r *Replica) Tick(now time.Duration) {
	r.now = max(r.now, now)
	for len(r.timers) > 0 && r.timers[0].at <= r.now {
		t := r.timers[0]
		r.timers = slices.Delete(r.timers, 0, 1)
		if t.handle != nil {
			r.post(t.handle, machine.Event{Type: machine.Expired, Tag: t.tag})
		} else {
			r.endGrace(t.slot)
		}
	}
}

// Deadline returns when Tick, Tasks and Flush are next due, if ever.
func (r *Replica) Deadline() (at time.Duration, ok bool) {
	consider := func(t time.Duration) {
		if t != 0 && (!ok || t < at) {
			at, ok = t, true
		}
	}
	consider(r.wake)
	consider(r.log.announceAt)
	if len(r.timers) > 0 {
		consider(r.timers[0].at)
	}
	return at, ok
}

func (r *Replica) setTimer(t timer) {
	i := sort.Search(len(r.timers), func(i int) bool { return r.timers[i].at > t.at })
	r.timers = slices.Insert(r.timers, i, t)
}

// due reports whether the time at has come. If not, it asks to be woken then.
func (r *Replica) due(at time.Duration) bool {
	if at > r.now && (r.wake == 0 || at < r.wake) {
		r.wake = at
	}
	return at <= r.now
}
