package actors

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dbft/dbft/internal/node/alarm"
)

const (
	watchInterval = time.Second
	// stuckAfter is how long a call may take before it raises an alarm.
	stuckAfter = 5 * time.Second
)

// watchdog raises an alarm while a call of the disk, or of the embedder's code, does not return.
// The calls do not even read the clock: the watchdog counts the seconds for them.
type watchdog struct {
	write, read, apply, admission, timeouts, send *watch

	node    *Node
	quit    chan struct{}
	running sync.WaitGroup

	mu      sync.Mutex
	watches []*watch
	raised  []alarm.Kind
}

// watch times one sort of call. Of calls that overlap, any that returns resets it.
type watch struct {
	dog          *watchdog
	kind         alarm.Kind
	what, advice string
	height       atomic.Uint64 // that the call is for, or 0 for the next one
	ticks        atomic.Int64  // 0 between calls, and 1 at the start of one
}

func newWatchdog(n *Node) *watchdog {
	const (
		checkDisk = "this node's disk is stuck: check the device and its file system"
		checkApp  = "this node's application is stuck: look for a lock, a loop or a call that it waits for"
	)
	d := &watchdog{node: n, quit: make(chan struct{})}
	d.write = d.add(alarm.DiskStuck, "a write has not returned", checkDisk)
	d.read = d.add(alarm.DiskStuck, "a read has not returned", checkDisk)
	d.apply = d.add(alarm.AppStuck, "App.Apply has not returned", checkApp)
	d.admission = d.add(alarm.AppStuck, "Valid has not returned to Enqueue", checkApp)
	d.timeouts = d.add(alarm.AppStuck, "Timeouts has not returned", checkApp)
	d.send = d.add(alarm.AppStuck, "the Network's Send has not returned", checkApp)
	d.running.Go(d.run)
	return d
}

func (d *watchdog) run() {
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			d.tick()
			d.report()
		case <-d.quit:
			return
		}
	}
}

func (d *watchdog) stop() {
	close(d.quit)
	d.running.Wait()
}

func (d *watchdog) add(kind alarm.Kind, what, advice string) *watch {
	d.mu.Lock()
	defer d.mu.Unlock()
	w := &watch{dog: d, kind: kind, what: what, advice: advice}
	d.watches = append(d.watches, w)
	return w
}

func (d *watchdog) remove(w *watch) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.watches = slices.DeleteFunc(d.watches, func(other *watch) bool { return other == w })
}

func (d *watchdog) tick() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, w := range d.watches {
		if ticks := w.ticks.Load(); ticks > 0 {
			w.ticks.CompareAndSwap(ticks, ticks+1)
		}
	}
}

// report raises each kind of alarm for its first stuck call, and ends those that have none.
func (d *watchdog) report() {
	d.mu.Lock()
	defer d.mu.Unlock()
	var raised []alarm.Kind
	for _, w := range d.watches {
		if age := w.age(); age >= stuckAfter && !slices.Contains(raised, w.kind) {
			stored, _, _ := d.node.feed.tip()
			d.node.alarms.set(w.kind, fmt.Sprintf("%s for %v, at height %d; %s", w.what, age, cmp.Or(w.height.Load(), stored+1), w.advice))
			raised = append(raised, w.kind)
		}
	}
	for _, kind := range d.raised {
		if !slices.Contains(raised, kind) {
			d.node.alarms.set(kind, "")
		}
	}
	d.raised = raised
}

// at says which height the next call is for.
func (w *watch) at(height uint64) *watch {
	w.height.Store(height)
	return w
}

func (w *watch) start() *watch {
	w.ticks.CompareAndSwap(0, 1)
	return w
}

func (w *watch) stop() {
	if ageOf(w.ticks.Swap(0)) >= stuckAfter {
		w.dog.report()
	}
}

// age is how long the call has taken so far, give or take an interval.
func (w *watch) age() time.Duration { return ageOf(w.ticks.Load()) }

func ageOf(ticks int64) time.Duration { return time.Duration(max(ticks-1, 0)) * watchInterval }
