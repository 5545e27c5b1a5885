// Package replica is all of a node's logic outside its machines. It has no goroutine,
// clock, lock or socket. Its parts each keep their own state, and none calls the Replica:
//
//	sender      cuts the pool into this member's batches
//	streams     broadcasts, checks and fetches all members' batches
//	slots       runs the machines of heights and single agreements, and resends votes
//	agreements  starts, answers and retires single agreements
//	catchUp     fetches blocks
//	descent     finds their hashes from an invitation's, if too few members vouch for them
//	keeper      decides which snapshots to take and keep, and what to prune
//	jump        fetches a snapshot, if the blocks are gone
//	repairs     fetches copies of damaged blocks
//	barrier     finds the height that a read must wait for
//	states      compares the hashes of the applications' states
//	clocks      compares the members' wall clocks
//	approvals   puts this member's approvals of changes into the chain
//	departure   finds out when a removed member may stop; farewell serves it until then
//	peers       sessions, heights, outboxes and faults
//	pace        how long to wait, and whom to complain about
//	scheduler   events and timers for machines
//
// The Replica itself opens heights, commits blocks, goes from epoch to epoch and passes events to the
// parts. Those name a member by its seat in the trusted epoch, and the driver by its number.
// The actors and the simulator both drive it, like this:
//
//  1. Tick, with the time, then any inputs: Up, Down, Receive, TurnedAway, Submit, Request, Barrier,
//     Approve, Applied, Hashed, Repair, Unvouched, Shelved, NeedsState, and Done and ChoreDone for what has run.
//  2. Tick again and SetWallClock, then Tasks, whose tasks may run in any order and concurrently.
//  3. Flush, as often as suits. Each [Commit] is carried out whole and in order.
//  4. Deadline, for when to come back if nothing else happens.
package replica

import (
	"cmp"
	"fmt"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/internal/node/store"
)

// Config describes a replica. Only the functions may be left out.
type Config struct {
	// Group has the number of founders, and this member's number, which may be beyond theirs.
	Group instance.Group
	// Founders is as in chain.Rules.
	Founders []chain.Key
	Identity chain.Hash
	// Invitation, unless nil, is an epoch with this member in it, on its operator's word.
	Invitation *chain.Epoch
	// Pipeline is W, the number of heights that run at once.
	Pipeline int
	// MaxTx is the size of the largest transaction, and of the largest value.
	MaxTx int
	// BatchSize is the size up to which this member fills a batch, or 0 for one that suits the number of members.
	BatchSize int
	// Share is chain.Rules.Share, or 0 for chain.ShareAmong.
	Share int
	// KeyHorizon is the number of idempotency keys remembered.
	KeyHorizon int
	// Valid judges a transaction and ValidValue a value. Nil accepts all.
	Valid, ValidValue func([]byte) bool
	// Timeouts is nil for instance.DefaultTimeouts.
	Timeouts instance.Timeouts
	// Safe swaps Psync for the algorithm of Figure 1, which may never decide.
	Safe bool
	// MaxUnapplied, unless 0, bounds the bytes of blocks that are committed ahead of the
	// application. It is for a store that cannot give them back later.
	MaxUnapplied int
	// Retain, unless 0, is how many bytes of blocks the store is to keep.
	Retain uint64
	App    AppKind
	// AppHeight is the last block that the application had at the start.
	AppHeight uint64
	// Rejoin says that this member may have cast votes that its store lacks.
	Rejoin bool
	// Nonce is drawn at each start, so that an answer to an earlier process is not taken for a new one.
	Nonce uint64
}

// AppKind says what a node's application needs of the chain.
type AppKind uint8

// The kinds.
const (
	NoApp         AppKind = iota
	PlainApp              // every block
	RestorableApp         // or a snapshot in their place
)

// Rules returns those with which the chain was founded.
func (cfg *Config) Rules() chain.Rules {
	n := cfg.Group.N
	return chain.Rules{N: n, Founders: cfg.Founders, Share: cmp.Or(cfg.Share, chain.ShareAmong(n)), KeyHorizon: cfg.KeyHorizon, Pipeline: cfg.Pipeline}
}

// shared is what the parts of a replica have in common.
type shared struct {
	cfg Config
	// group and rules are the trusted epoch's, and votes says that the chain is in it.
	group instance.Group
	rules chain.Rules
	votes bool
	w     uint64 // the pipeline length

	clock     *clock
	machines  scheduler
	peers     *peers
	pace      *pace
	history   history
	marks     store.Marks
	journal   []message.Message // own votes since the last Flush
	endsAStep bool              // one of them does
	chores    []*Chore          // since the last Flush
}

// batchSize must be large, for a batch to be worth its n² votes. Larger ones than this add latency
// and memory, and no throughput.
func (s *shared) batchSize() int {
	const blockSize, maxBatch = 8 << 20, 512 << 10
	return cmp.Or(s.cfg.BatchSize, min(blockSize/s.group.N, maxBatch))
}

func (s *shared) height() uint64 { return s.history.height }

// floor is the highest retired height.
func (s *shared) floor() uint64 { return s.marks.Floors[message.LaneLog] - 1 }

// Replica is one node's state.
type Replica struct {
	*shared
	sender      sender
	streams     *streams
	slots       *slots
	agreements  agreements
	catchUp     catchUp
	descent     descent
	keeper      *keeper
	jump        jump
	repairs     repairs
	barrier     barrier
	states      states
	clocks      clocks
	application application
	approvals   approvals
	departure   departure
	farewell    *farewell // or nil
	standby     *standby  // or nil
	held        []Request // until this member votes

	chain       *chain.State
	active      uint64 // the highest height that has had a slot
	isNew       bool   // invited, and yet to learn the era
	wasLeftOut  bool   // this member's last proposal to be decided on
	committedAt time.Duration
	announceAt  time.Duration // or 0
	revouchAt   time.Duration // or 0

	commit Commit
	// What the last Commit has said.
	retention  store.Retention
	membership Membership

	err error
}

// New returns a replica that goes on from what the store holds. Its clock starts
// at the first Tick; any origin will do, but time never goes back. If a block that
// it needs is damaged, it stands by until a peer's copy has repaired that.
func New(cfg Config, st store.Store) (*Replica, error) {
	votes, marks := st.Recovered()
	trusted := cfg.trustedAtStart(&marks)
	if _, isMember := trusted.Seat(cfg.Group.Self); !isMember {
		return nil, fmt.Errorf("%w, after block %d", ErrRemoved, trusted.Since)
	}
	r, from := newReplica(cfg, new(clock), newPeers(trusted, cfg.Group.Self)), &recovered{st, votes, marks}
	err := from.resume(r)
	if needs := store.DamagedHeight(err); needs != 0 && r.group.N > 1 {
		r = standBy(cfg, trusted, from, needs)
	} else if err != nil {
		return nil, err
	}
	r.membership = r.Membership()
	return r, nil
}

func newReplica(cfg Config, c *clock, ps *peers) *Replica {
	n, rules := ps.N, cfg.Rules().In(ps.epoch)
	state := chain.NewState(cfg.Rules(), cfg.Identity)
	s := &shared{
		cfg: cfg, group: ps.Group, rules: rules, w: uint64(cfg.Pipeline), clock: c, peers: ps,
		pace: newPace(n), history: history{anchors: state.Recent()},
	}
	r := &Replica{
		shared: s, chain: state, keeper: newKeeper(s), streams: newStreams(s), slots: newSlots(s),
		sender:  sender{group: ps.Group, rules: rules, batchSize: s.batchSize(), quickSize: firstQuickSize, heededAt: make([]time.Duration, n)},
		catchUp: newCatchUp(s), descent: descent{shared: s},
		repairs: repairs{sources: make([]time.Duration, n), helper: ps.Self + 1},
		barrier: barrier{peers: ps, clock: c, nonce: cfg.Nonce, questions: make([]uint64, n)},
		states:  states{peers: ps, own: make(map[uint64]*ownHash), told: make([]uint64, n)},
		clocks:  clocks{peers: ps, clock: c, members: make([]peerClock, n)},
	}
	r.agreements, r.jump = newAgreements(r.slots), jump{shared: s, keeper: r.keeper, gone: make([]uint64, n)}
	return r
}

// Err is not nil once the replica cannot go on. The driver must then stop.
func (r *Replica) Err() error { return r.err }

// Tick sets the time, and fires the timers that are due.
func (r *Replica) Tick(now time.Duration) {
	r.clock.now = max(r.clock.now, now)
	r.machines.fireTimers(r.clock.now)
}

// Submit adds a submission, of one transaction or more, to the pool.
func (r *Replica) Submit(s *Submission) {
	r.sender.add(s)
}

// Request starts on a request. A [Result] follows in some later [Commit].
func (r *Replica) Request(q Request) {
	switch {
	case r.votes:
		r.agreements.request(q)
	case len(r.held) < maxHeld:
		r.held = append(r.held, q)
	case r.standby != nil:
		r.agreements.refuse(q, fmt.Errorf("%w: it waits for the repair of block %d", ErrBusy, r.standby.needs))
	default:
		r.agreements.refuse(q, fmt.Errorf("%w: it is catching up with a change of members", ErrBusy))
	}
}

// Tasks applies the log's rules to the inputs so far. It returns the tasks that
// have events to take, each to be run and given to Done, and those whose machines
// have retired. A retired task that is still running is given to Done all the same.
func (r *Replica) Tasks() (run, retired []*machine.Task) {
	r.clock.wake = 0
	if r.repairs.advance(r.peers, r.clock); r.standby != nil {
		r.depart()
		return nil, nil
	}
	r.disownApplication()
	r.keeper.review()
	r.jumpAhead()
	if r.commitBlocks(); r.err != nil {
		return nil, nil
	}
	r.depart()
	if r.settleApprovals(); r.votes {
		r.advanceLog()
	} else if r.peers.changed {
		r.peers.rank(r.height())
	}
	r.fetchBlocks()
	r.vouchAgain()
	r.passBarriers()
	r.keeper.advance(r.chain, r.jump.pin, r.committedAt)
	r.agreements.advance()
	r.slots.startTransfers()
	return r.machines.take()
}

func (r *Replica) advanceLog() {
	r.approachFence()
	for s := range r.heights(r.floor()) {
		if s.open {
			r.advanceHeight(s)
		}
	}
	r.sealBatches(r.pace.spacing(r.atOnce()))
	r.streams.advance()
	r.retireHeights()
	r.openHeights()
	r.streams.advance()
}

// Done takes back a task that has run, and passes each of its outputs on. The votes of one that
// has retired meanwhile were never sent, and never will be.
func (r *Replica) Done(t *machine.Task) {
	switch s := r.slots.byID[t.Slot]; {
	case !r.votes || t.Epoch != r.machines.epoch:
	case t.Slot.Lane == message.LaneBatch:
		if r.streams.done(t) && t.Index == r.group.Self {
			r.sender.onDelivered(t.Slot.Number, r.clock.now, r.pace.quick())
		}
	case s == nil:
	case t.Slot.Lane == message.LaneLog:
		r.slots.done(s, t)
		r.onHeightOutput(s, t)
	default:
		r.slots.done(s, t)
		r.agreements.onOutput(s, t)
	}
}

// Deadline returns when Tick, Tasks and Flush are next due, if ever.
func (r *Replica) Deadline() (at time.Duration, ok bool) {
	times := [...]time.Duration{r.clock.wake, r.announceAt, 0}
	if len(r.machines.timers) > 0 {
		times[2] = r.machines.timers[0].at
	}
	for _, t := range times {
		if t != 0 && (!ok || t < at) {
			at, ok = t, true
		}
	}
	return at, ok
}

// Congested reports whether the machines are so far behind that the driver should
// hold back the peers' frames.
func (r *Replica) Congested() bool { return r.machines.backlog > maxBacklog }
