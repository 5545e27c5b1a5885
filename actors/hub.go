package actors

import (
	"fmt"
	"maps"
	"runtime/debug"
	"slices"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/wire"
)

// hub is the actor that owns the replica. It takes in all that its mailbox holds
// before it acts, so that each machine gets one batch and each peer one frame.
type hub struct {
	node      *Node
	replica   *replica.Replica
	origin    time.Time
	wallClock func() chain.Time
	// headStart is nil once the store has reached the application.
	headStart *headStart

	machineProps *actor.Props
	children     map[*machine.Task]*child
	running      int      // the machines that a flush waits for
	checks       []*child // among them

	settling  bool          // a settle is in the mailbox
	flushBy   time.Duration // 0 if nothing waits to be flushed
	restUntil time.Duration // no flush before then: see Replica.FlushPause
	writing   bool
	credits   credits // since the last flush
	waiters   map[wire.Slot][]*requested
	passages  map[uint64]*passage // by round

	timer    *time.Timer
	timerDue time.Duration // 0 if it is not running
}

// flushDelay is how long votes wait for those of machines that are still running.
const flushDelay = time.Millisecond

func newHub(n *Node, r *replica.Replica, stored uint64) *hub {
	return &hub{
		node:         n,
		replica:      r,
		origin:       time.Now(),
		wallClock:    wallClockOf(n.cfg.Network),
		headStart:    newHeadStart(&n.cfg.Replica, stored),
		machineProps: actor.PropsFromFunc(runMachine, actor.WithDispatcher(n.dispatcher)),
		children:     make(map[*machine.Task]*child),
		credits:      make(credits),
		waiters:      make(map[wire.Slot][]*requested),
		passages:     make(map[uint64]*passage),
	}
}

// wallClockOf lets a test's network bring a clock of its own. Only this module can name that method's type.
func wallClockOf(network wire.Network) func() chain.Time {
	if own, ok := network.(interface{ WallClock() chain.Time }); ok {
		return own.WallClock
	}
	return func() chain.Time { return chain.Time(time.Now().UnixMicro()) }
}

func (h *hub) Receive(ctx actor.Context) {
	// A replica cannot be trusted after a panic, so the hub is never restarted.
	defer func() {
		if reason := recover(); reason != nil {
			h.node.fail(fmt.Errorf("internal error: %v\n%s", reason, debug.Stack()))
		}
	}()
	switch ctx.Message().(type) {
	case *actor.Started:
		<-h.node.joined
	case *actor.Terminated:
	case *actor.Stopping:
		h.node.cancel(ErrClosed)
	case *actor.Stopped:
		if h.timer != nil {
			h.timer.Stop()
		}
		close(h.node.hubExited)
	default:
		if h.node.ctx.Err() == nil {
			h.handle(ctx)
		}
	}
}

func (h *hub) handle(ctx actor.Context) {
	if _, ok := ctx.Message().(settle); ok {
		h.settling = false
		h.settle(ctx)
		return
	}
	if !h.settling {
		h.settling = true
		h.replica.Tick(h.now())
		ctx.Send(ctx.Self(), settle{})
	}
	switch m := ctx.Message().(type) {
	case turn:
		h.takeBack(ctx, m.Task)
	case *frame:
		h.replica.Receive(m.peer, m.msgs)
		h.credits[m.quota] += m.weight
	case linkUp:
		h.replica.Up(m.peer)
	case linkDown:
		h.replica.Down(m.peer, m.cause)
		h.node.endServing(h.replica.Membership().Trusted, m.peer)
	case turnedAway:
		h.replica.TurnedAway(m.peer)
	case approved:
		h.replica.Approve(m.Approval)
	case submitted:
		h.replica.Submit(m.Submission)
	case *requested:
		waiting := slices.DeleteFunc(h.waiters[m.Slot], func(w *requested) bool { return w.ctx.Err() != nil })
		h.waiters[m.Slot] = append(waiting, m)
		h.replica.Request(m.Request)
	case written:
		h.writing = false
		h.conclude(m.Commit)
	case applied:
		h.replica.Applied(m.height)
	case hashed:
		h.replica.Hashed(m.height, m.hash)
	case barrierWanted:
		m.reply <- h.joinBarrier()
	case shelved:
		if h.replica.Shelved(h.node.cfg.Store.Shelf().List()); m.chore != nil {
			h.replica.ChoreDone(m.chore)
		}
	case stateWanted:
		h.replica.NeedsState(m.from)
	case examined:
		h.replica.Repair(m.damaged)
	case unvouched:
		h.replica.Unvouched()
	case statusWanted:
		m.reply <- h.replica.Status()
	case tick:
		h.timerDue = 0
	}
}

func (h *hub) now() time.Duration { return time.Since(h.origin) }

func (h *hub) settle(ctx actor.Context) {
	now := h.now()
	h.replica.Tick(now)
	h.replica.SetWallClock(h.wallClock())
	h.dispatch(ctx)
	h.node.followDivergence(h.replica.Divergence())
	h.node.alarms.follow(h.replica.Alarms())
	h.node.snapshots.follow(h.replica.Plan())
	if h.flushBy == 0 {
		h.flushBy = now + flushDelay
	}
	if h.replica.EndsAStep() {
		h.restUntil = 0
	}
	if !h.writing && now >= h.restUntil && (h.running == 0 || now >= h.flushBy) {
		h.giveUpOnChecks()
		h.flushBy = 0
		h.flush(now)
	}
	if err := h.replica.Err(); err != nil {
		h.node.fail(classify(err))
	}
	if damage, isNews := h.replica.Damage(); isNews {
		h.node.showDamage(damage)
	}
	if at, ok := h.replica.Deadline(); ok && at > now {
		h.wakeAt(at, now)
	}
	if h.flushBy != 0 && !h.writing {
		h.wakeAt(max(h.flushBy, h.restUntil), now)
	}
}

func (h *hub) wakeAt(at, now time.Duration) {
	switch {
	case h.timerDue != 0 && h.timerDue <= at:
		return
	case h.timer == nil:
		h.timer = time.AfterFunc(at-now, func() { h.node.tell(tick{}) })
	default:
		h.timer.Reset(at - now)
	}
	h.timerDue = at
}

// flush starts on the next commit. While one is being written the next one grows,
// which is all there is to group commit.
func (h *hub) flush(now time.Duration) {
	if !h.replica.Congested() {
		h.credits.release()
	}
	c := h.replica.Flush()
	if h.headStart != nil {
		if err := h.checkHeadStart(c, now); err != nil {
			h.node.fail(err)
			return
		}
	}
	if c == nil || h.replica.Err() != nil {
		return
	}
	if pause := h.replica.FlushPause(); c.Sends != nil && pause >= flushDelay {
		h.restUntil = now + pause
	}
	if _, inMemory := h.node.cfg.Store.(*store.Memory); c.Write && !inMemory {
		h.writing = true
		h.node.writes <- c
	} else if h.node.carryOut(c) {
		h.conclude(c)
	}
}

// conclude does the hub's share of a commit that has been carried out.
func (h *hub) conclude(c *replica.Commit) {
	for _, result := range c.Results {
		waiting := slices.DeleteFunc(h.waiters[result.Slot], func(w *requested) bool {
			return result.Answers(w.Request) && !w.reply(result)
		})
		if h.waiters[result.Slot] = waiting; len(waiting) == 0 {
			delete(h.waiters, result.Slot)
		}
	}
	if c.Membership != nil {
		h.node.endServing(c.Membership.Trusted, slices.Collect(maps.Keys(h.node.toServe))...)
	}
	for _, a := range c.Approvals {
		a.Notify()
	}
	if c.Removed {
		close(h.node.removed)
	}
	h.passBarriers(c.Passage)
	for _, s := range c.Serves {
		h.node.serve(s)
	}
	h.node.snapshots.addChores(c.Chores)
	if c.Suspect != 0 {
		offer(h.node.repairs.suspects, c.Suspect)
	}
	for _, b := range c.Repairs {
		offer(h.node.repairs.fetched, b)
	}
	for _, f := range c.Faults {
		h.node.links.logFault(f)
	}
}
