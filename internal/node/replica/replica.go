// Package replica is all of a node's logic outside its machines: which output
// feeds which machine, the windows, proposing, committing, retiring, catching up
// and restarting. It has no goroutine, clock, lock or socket. The actors and the
// simulator both drive it, like this:
//
//  1. Tick, with the time, then any inputs: Up, Down, Receive, Submit, Request,
//     Applied, and Done for tasks that have run.
//  2. Tasks, whose tasks may run in any order and concurrently.
//  3. Flush, as often as suits. Each [Commit] is carried out whole and in order.
//  4. Deadline, for when to come back if nothing else happens.
package replica

import (
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/internal/node/store"
)

// Config describes a replica. Only the functions may be left out.
type Config struct {
	Group    instance.Group
	Identity chain.Hash
	// Pipeline is W, the number of heights that run at once.
	Pipeline int
	// MaxTx is the size of the largest transaction, and of the largest value.
	MaxTx int
	// BatchSize is the size up to which this member fills a batch.
	BatchSize int
	// KeyHorizon is the number of idempotency keys remembered.
	KeyHorizon int
	// Valid judges a transaction and ValidValue a value. Nil accepts all.
	Valid, ValidValue func([]byte) bool
	// Timeouts is nil for instance.DefaultTimeouts.
	Timeouts instance.Timeouts
	// Safe swaps Psync for the algorithm of Figure 1, which may never decide.
	Safe bool
	// Rejoin says that this member may have cast votes that its store lacks.
	Rejoin bool
}

// Replica is one node's state.
type Replica struct {
	cfg   Config
	group instance.Group
	w     uint64 // the pipeline length
	store store.Reader
	err   error

	now    time.Duration
	timers []timer       // by time
	wake   time.Duration // when a rule that depends on the time is next due, or 0

	peers []peer
	slots map[message.Slot]*slot
	lanes [message.LaneBV + 1][]uint64 // the numbers of the slots outside the log, ascending
	marks store.Marks

	runnable []*handle
	spare    spareInboxes
	stopped  []*machine.Task
	backlog  int // the weight of all events that wait or run

	log     logState
	pool    pool
	pace    pace
	catchUp catchUp

	unflushed []*slot
	commit    Commit
}

// New returns a replica that goes on from what the store holds. Its clock starts
// at the first Tick; any origin will do, but time never goes back.
func New(cfg Config, st store.Store) (*Replica, error) {
	r := &Replica{
		cfg:     cfg,
		group:   cfg.Group,
		w:       uint64(cfg.Pipeline),
		store:   st,
		peers:   make([]peer, cfg.Group.N),
		slots:   make(map[message.Slot]*slot),
		catchUp: catchUp{wanted: make(map[uint64]*wantedBlock)},
	}
	if err := r.resume(st); err != nil {
		return nil, err
	}
	return r, nil
}

// Err is not nil once the replica cannot go on. The driver must then stop.
func (r *Replica) Err() error { return r.err }

// Tasks applies the log's rules to the inputs so far. It returns the tasks that
// have events to take, each to be run and given to Done, and those whose machines
// have retired. A retired task that is still running is given to Done all the same.
func (r *Replica) Tasks() (run, retired []*machine.Task) {
	r.wake = 0
	if r.commitBlocks(); r.err != nil {
		return nil, nil
	}
	r.retireHeights()
	r.passFence()
	r.openHeights()
	r.fetchBlocks()
	r.startTransfers()

	for _, c := range r.runnable {
		if !c.slot.retired {
			c.task.Events, c.inbox = c.inbox, nil
			c.running, c.started = true, true
			run = append(run, c.task)
		}
	}
	clear(r.runnable)
	r.runnable = r.runnable[:0]
	retired, r.stopped = r.stopped, nil
	return run, retired
}

// Congested reports whether the machines are so far behind that the driver should
// hold back the peers' frames.
func (r *Replica) Congested() bool { return r.backlog > maxBacklog }
