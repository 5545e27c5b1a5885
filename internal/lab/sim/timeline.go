package sim

import (
	"container/heap"
	"time"
)

// timeline is virtual time, and what is to happen in it. Events of one instant
// happen in the order in which they were planned.
type timeline struct {
	now     time.Duration
	events  events
	planned int
}

type event struct {
	at    time.Duration
	order int
	do    func()
}

func (t *timeline) at(at time.Duration, do func()) {
	t.planned++
	t.events = append(t.events, event{max(at, t.now), t.planned, do})
	heap.Fix(&t.events, len(t.events)-1)
}

func (t *timeline) after(d time.Duration, do func()) { t.at(t.now+d, do) }

// step lets the next event happen, and reports whether there was one.
func (t *timeline) step() bool {
	if len(t.events) == 0 {
		return false
	}
	next := t.events[0]
	heap.Pop(&t.events)
	t.now = next.at
	next.do()
	return true
}

// events is a heap whose items do not pass through Push and Pop, which would allocate.
type events []event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e events) Less(i, j int) bool {
	return e[i].at < e[j].at || e[i].at == e[j].at && e[i].order < e[j].order
}
func (e *events) Push(item any) { *e = append(*e, item.(event)) }
func (e *events) Pop() any {
	*e = (*e)[:len(*e)-1]
	return nil
}
