package replica

import (
	"slices"
	"sort"
	"time"
	"unsafe"

	"github.com/dbft/dbft/internal/node/machine"
)

// scheduler queues events and timers for machines, and says which of them are to run.
type scheduler struct {
	epoch    uint32 // of the machines that have not retired
	runnable []*handle
	stopped  []*machine.Task
	timers   []timer // by time
	backlog  int     // the weight of all events that wait or run

	// The memory for events passes from machine to machine. If each kept its own, a
	// height would hold room for n² votes until it retires.
	spare     [][]machine.Event
	spareRoom int
}

// handle is the replica's side of a machine.
type handle struct {
	task                      *machine.Task
	inbox                     []machine.Event
	weight                    int // of inbox and task.Events
	started, running, retired bool
}

type timer struct {
	at     time.Duration
	handle *handle
	tag    int
}

// post queues an event. All that a machine gets while it runs is its next batch.
func (s *scheduler) post(h *handle, e machine.Event) {
	if len(h.inbox) == 0 && !h.running {
		s.runnable = append(s.runnable, h)
	}
	if last := len(s.spare) - 1; h.inbox == nil && last >= 0 {
		h.inbox, s.spare[last] = s.spare[last], nil
		s.spare, s.spareRoom = s.spare[:last], s.spareRoom-cap(h.inbox)
	}
	h.inbox = append(h.inbox, e)
	s.weigh(h, weightOf(&e))
}

func (s *scheduler) weigh(h *handle, weight int) {
	h.weight += weight
	s.backlog += weight
}

func weightOf(e *machine.Event) int { return int(unsafe.Sizeof(*e)) + len(e.Vote.Payload) }

// take returns the tasks that have events, and those that have retired since the last call.
func (s *scheduler) take() (run, retired []*machine.Task) {
	for _, h := range s.runnable {
		if !h.retired {
			h.task.Epoch, h.task.Events, h.inbox = s.epoch, h.inbox, nil
			h.running, h.started = true, true
			run = append(run, h.task)
		}
	}
	clear(s.runnable)
	s.runnable = s.runnable[:0]
	retired, s.stopped = s.stopped, nil
	return run, retired
}

// finish takes back a task that has run.
func (s *scheduler) finish(h *handle) {
	events := h.task.Events
	for i := range events {
		s.weigh(h, -weightOf(&events[i]))
	}
	if s.spareRoom+cap(events) <= maxSpareEvents {
		clear(events)
		s.spare, s.spareRoom = append(s.spare, events[:0]), s.spareRoom+cap(events)
	}
	h.task.Events, h.running = nil, false
	if len(h.inbox) > 0 {
		s.runnable = append(s.runnable, h)
	}
}

// retire drops machines, some of which may be nil.
func (s *scheduler) retire(handles ...*handle) {
	for _, h := range handles {
		if h == nil {
			continue
		}
		h.retired = true
		s.backlog -= h.weight
		if h.started {
			s.stopped = append(s.stopped, h.task)
		}
	}
	s.timers = slices.DeleteFunc(s.timers, func(t timer) bool { return t.handle.retired })
}

func (s *scheduler) setTimer(t timer) {
	i := sort.Search(len(s.timers), func(i int) bool { return s.timers[i].at > t.at })
	s.timers = slices.Insert(s.timers, i, t)
}

func (s *scheduler) fireTimers(now time.Duration) {
	for len(s.timers) > 0 && s.timers[0].at <= now {
		t := s.timers[0]
		s.timers = slices.Delete(s.timers, 0, 1)
		s.expire(t.handle, t.tag)
	}
}

func (s *scheduler) expire(h *handle, tag int) {
	s.post(h, machine.Event{Type: machine.Expired, Tag: tag})
}
