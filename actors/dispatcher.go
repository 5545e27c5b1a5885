package actors

import (
	"sync"
	"sync/atomic"
)

const (
	maxIdleGoroutines = 32
	// messagesPerTurn is protoactor's default.
	messagesPerTurn = 300
)

// dispatcher runs actors on goroutines that it keeps. protoactor's own starts one each time an
// actor wakes, and growing their stacks took a sixth of the CPU at light load. No actor ever
// waits for a goroutine.
type dispatcher struct {
	work    chan func()
	stopped chan struct{}
	idle    atomic.Int32

	mu      sync.RWMutex // keeps goroutines from being added once stop waits for them
	running sync.WaitGroup
}

func newDispatcher() *dispatcher {
	return &dispatcher{work: make(chan func()), stopped: make(chan struct{})}
}

func (*dispatcher) Throughput() int { return messagesPerTurn }

func (d *dispatcher) Schedule(run func()) {
	select {
	case d.work <- run:
		return
	default:
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	select {
	case <-d.stopped: // a message has crossed its actor's stop
	default:
		d.running.Go(func() { d.serve(run) })
	}
}

func (d *dispatcher) serve(run func()) {
	defer func() {
		if run != nil { // a callback has called Goexit, and the mailbox still counts as being served
			d.Schedule(run)
		}
	}()
	for run != nil {
		run()
		if run = nil; d.idle.Add(1) <= maxIdleGoroutines {
			select {
			case run = <-d.work:
			case <-d.stopped:
			}
		}
		d.idle.Add(-1)
	}
}

// stop returns once all goroutines have ended.
func (d *dispatcher) stop() {
	d.mu.Lock()
	close(d.stopped)
	d.mu.Unlock()
	d.running.Wait()
}
