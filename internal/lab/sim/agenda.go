package sim

import (
	"container/heap"
	"time"
)

// agenda is virtual time, and what is to happen in it. Events of one instant
// happen in the order in which they were planned.
type agenda struct {
	now     time.Duration
	events  events
	planned int
}

type event struct {
	at    time.Duration
	order int
	do    func()
}

func (a *agenda) at(at time.Duration, do func()) {
	a.planned++
	a.events = append(a.events, event{max(at, a.now), a.planned, do})
	heap.Fix(&a.events, len(a.events)-1)
}

func (a *agenda) after(d time.Duration, do func()) { a.at(a.now+d, do) }

// step lets the next event happen, and reports whether there was one.
func (a *agenda) step() bool {
	if len(a.events) == 0 {
		return false
	}
	next := a.events[0]
	heap.Pop(&a.events)
	a.now = next.at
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
