package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
)

// node drives one core, as the hub does in package actors.
type node struct {
	*world
	member, twin  int
	correct       bool
	rate          time.Duration // of its clock, in percent
	distraction   int           // one time in so many, it leaves machines waiting
	disk          *simdisk.Disk // nil unless it is slow, or its process is going to die
	rejoins       bool
	waiting       []Input // not yet taken or, outside the log, to be given again after a restart
	downUntil     time.Duration
	pausedUntil   time.Duration
	keysMade      int
	spares        map[uint64]*chain.Block // by height, if its disk rots
	rules         chain.Rules
	syncedApp     appState
	fullUntil     time.Duration
	isShelfRotten bool
	forgedEpoch   int // if it is an impostor
	tenure

	*process // never nil, but without a core while the node is down
}

// core is a member's logic: a replica, or under [Bare] its machines alone.
type core interface {
	Tick(now time.Duration)
	Up(peer int)
	Down(peer int, cause error)
	Receive(from int, msgs []message.Message)
	Request(replica.Request)
	Tasks() (run, retired []*machine.Task)
	Done(*machine.Task)
	Flush() *replica.Commit
	Deadline() (at time.Duration, ok bool)
}

// process is what a node loses when it dies.
type process struct {
	core    core
	replica *replica.Replica // the core, unless that is bare
	store   store.Store
	mender  *store.Mender // nil unless its disk rots
	origin  time.Duration
	app     application
	shelfWork

	running  []*machine.Task
	writing  *replica.Commit
	settling bool
	settles  int
	alarm    time.Duration // 0 if none is set

	spent      time.Duration // in Valid, by the task that runs
	appliedAt  time.Duration // when the application will have taken all its blocks
	unanswered int           // bytes of transactions without a receipt
}

const (
	// settlesPerCheck spaces the looks at the size of a replica's state, which are costly.
	settlesPerCheck = 64
	// syncLags makes a write so slow that crashes often fall into one.
	syncLags = 4
)

// clock is the node's own time, which starts with its process.
func (n *node) clock() time.Duration { return (n.now - n.origin) * n.rate / 100 }

// inWorldTime converts a span of the node's own time, rounding up.
func (n *node) inWorldTime(d time.Duration) time.Duration { return (d*100 + n.rate - 1) / n.rate }

// later plans something that does not happen if the process dies first.
func (n *node) later(at time.Duration, do func()) {
	p := n.process
	n.at(at, func() {
		if n.process == p {
			do()
		}
	})
}

// input returns the core, to take an input that the node will then act on.
func (n *node) input() core {
	if !n.settling {
		n.settling = true
		n.core.Tick(n.clock())
		n.later(max(n.now+n.lag(), n.pausedUntil), n.settle)
	}
	return n.core
}

// isOrderly reports whether nodes take no time, and run their machines in turn.
func (w *world) isOrderly() bool { return w.Schedule == Lockstep || w.Attack != "" }

// lag is how long the scheduler keeps a node waiting.
func (n *node) lag() time.Duration {
	if n.isOrderly() {
		return 0
	}
	return n.random.upTo(n.Delay / 4)
}

func (n *node) settle() {
	n.settling = false
	n.core.Tick(n.clock())
	if n.Clocks != nil {
		n.replica.SetWallClock(n.Clocks[n.member].read(n.now))
	}
	if n.runMachines(); n.StateHashes {
		n.followDivergence()
	}
	if n.writing == nil && (len(n.running) == 0 || n.random.oneIn(2)) {
		n.flush()
	}
	if n.replica != nil {
		n.checkReplica()
	}
	if n.core == nil {
		return
	}
	if len(n.running) > 0 {
		n.input()
	} else if at, ok := n.core.Deadline(); ok && at > n.clock() {
		n.setAlarm(n.origin + n.inWorldTime(at))
	}
}

func (n *node) checkReplica() {
	if err := n.replica.Err(); err != nil {
		n.stop(err)
		return
	}
	n.followPlan()
	if n.settles++; n.correct && n.settles%settlesPerCheck == 0 {
		n.check.state(n.member, n.replica.Status())
	}
}

func (n *node) setAlarm(at time.Duration) {
	if n.alarm != 0 && n.alarm <= at {
		return
	}
	n.alarm = at
	n.later(at, func() {
		if n.alarm == at {
			n.alarm = 0
			n.input()
		}
	})
}

// runMachines runs tasks in any order that the actors' scheduler could, and
// sometimes leaves a few for after the next inputs.
func (n *node) runMachines() {
	for {
		tasks, _ := n.core.Tasks()
		n.running = append(n.running, tasks...)
		count := len(n.running)
		if count == 0 || !n.isOrderly() && n.random.oneIn(n.distraction) {
			return
		}
		if !n.isOrderly() {
			n.random.Shuffle(count, func(i, j int) { n.running[i], n.running[j] = n.running[j], n.running[i] })
			count = 1 + n.random.IntN(count)
		}
		for _, task := range n.running[:count] {
			n.run(task)
		}
		n.running = slices.Delete(n.running, 0, count)
	}
}

// run hands a task back once its calls of Valid are over. Other tasks go on meanwhile.
func (n *node) run(t *machine.Task) {
	n.spent = 0
	if t.Run(); n.spent == 0 {
		n.observe(t)
		n.core.Done(t)
		return
	}
	n.later(n.now+n.spent, func() {
		n.observe(t)
		n.input().Done(t)
	})
}

func (n *node) observe(t *machine.Task) {
	if n.correct && t.Role != machine.RB {
		n.check.ran(n.member, t)
	}
	if n.recorder == nil || n.twin > 0 {
		return
	}
	for _, timer := range t.Output.Timers {
		name := "fetch"
		if t.Role == machine.Binary {
			name = fmt.Sprintf("round %d", timer.Tag/2)
		}
		n.recorder.Timer(n.now, n.now+n.inWorldTime(timer.After), n.member, t.Slot, t.Index, name)
	}
	if d := t.Output.Delivery; d != nil {
		n.recorder.Delivery(n.now, n.member, t.Slot, t.Index, d.Digest)
	}
	if d := t.Output.Decision; d != nil {
		n.recorder.Decision(n.now, n.member, t.Slot, t.Index, *d)
	}
}

// flush starts on the next commit. A node with a disk goes on while it is written.
func (n *node) flush() {
	c := n.core.Flush()
	switch {
	case c == nil:
	case c.Write && n.disk != nil:
		n.writing = c
		n.later(n.now+n.Hosts[n.member].Sync+syncLags*n.lag(), func() {
			if c.Group.Jump != nil && n.stumblesOneIn(2) || c.Membership != nil && n.stumblesOneIn(4) {
				return
			}
			n.writing = nil
			if n.carryOut(c); n.core != nil {
				n.input()
			}
		})
	default:
		n.carryOut(c)
	}
}

func (n *node) carryOut(c *replica.Commit) {
	if c.Write {
		if err := n.store.Append(&c.Group); err != nil {
			n.stop(err)
			return
		}
	}
	n.keepSpares(c.Group.Blocks)
	if c.Suspect != 0 {
		n.examine(c.Suspect)
	}
	for _, b := range c.Repairs {
		n.mend(func() error { return n.mender.Mend(b) })
	}
	if n.correct {
		n.counts.Faults += len(c.Faults)
		known := len(n.check.log.lastCommitted)
		if n.check.commit(n.member, c); n.Readers != nil && len(n.check.log.lastCommitted) > known {
			n.readElsewhere()
		}
	}
	if c.Membership != nil {
		n.takeMembership(*c.Membership)
	}
	n.followEpochs()
	for i, msgs := range c.Sends {
		n.send(c.To[i], msgs)
	}
	for _, s := range c.Serves {
		n.serve(s)
	}
	for _, s := range c.Finished {
		s.Notify()
	}
	for _, a := range c.Approvals {
		a.Notify()
	}
	n.addChores(c.Chores)
	if c.Group.Jump != nil {
		n.notef(n.member, "jumps to height %d", c.Group.Jump.Height)
		n.counts.Jumps++
	}
	if c.Write {
		n.showHoldings()
		n.sweepIfDue()
	}
	if blocks := c.Group.Blocks; n.Snapshots && (len(blocks) > 0 || c.Group.Jump != nil) {
		n.publish(blocks)
	} else if len(blocks) > 0 {
		n.appliedAt = max(n.appliedAt, n.now) + time.Duration(len(blocks))*n.Hosts[n.member].Apply
		n.later(n.appliedAt+n.lag(), func() {
			n.input()
			n.replica.Applied(blocks[len(blocks)-1].Height)
		})
	}
	if n.record(c); c.Removed {
		n.leave(n.member)
	}
}

func (n *node) serve(s replica.Serve) {
	msgs, err := s.Messages(n.store)
	switch damaged := store.DamagedHeight(err); {
	case s.IsPiece() && err != nil:
		n.lostSnapshot(err)
	case s.IsPiece():
		n.counts.Pieces += len(msgs)
	case damaged != 0 && n.mender != nil:
		if n.examine(damaged); s.Hashes > 0 {
			n.input()
			n.replica.Unvouched()
		}
	case err != nil:
		n.check.fail(NoFailure, "node %d cannot serve a block: %v", n.member, err)
	case s.Hashes == 0:
		n.counts.FetchedBlocks++
	}
	if u := n.net.uplinks[n.member]; u != nil && len(msgs) > 0 {
		u.serve(s.Peer, msgs)
	} else {
		n.send(s.Peer, msgs)
	}
}

// takeInputs gives the core what clients have brought.
func (n *node) takeInputs() {
	if n.core == nil {
		return
	}
	if n.Protocol != Log && len(n.waiting) > 0 {
		n.waiting = n.waiting[len(n.waiting)-1:] // a client may have second thoughts while its node is down
	}
	for _, in := range n.waiting {
		values := in.Values
		if n.twin > 0 {
			values = contradict(n.Protocol, values)
		}
		n.notef(n.member, "is given %s", quoted(values))
		switch {
		case n.Protocol == Log:
			n.submit(values)
			if n.Members[n.member] == faulty.Evicting {
				n.submit(n.freshKeys())
			}
		case n.Protocol.isBinary():
			n.input().Request(replica.Request{Slot: n.Protocol.slot(), Bit: instance.Bit(values[0][0] - '0')})
		case n.Protocol == RB && n.Bare == nil:
			for sender := range n.Members {
				n.input().Request(replica.Request{Slot: RB.slot(), Sender: sender, Value: []byte(values[0])})
			}
		default:
			n.input().Request(replica.Request{Slot: n.Protocol.slot(), Value: []byte(values[0])})
		}
	}
	if n.Protocol == Log {
		n.waiting = nil
	}
}

func (n *node) submit(txs []string) {
	s, size := replica.NewSubmission(len(txs), 0), 0
	for _, tx := range txs {
		key := ""
		if isKeyed(tx) {
			key = tx
		}
		s.Add(key, padded(tx))
		size += sizeOf(tx)
	}
	n.unanswered += size
	if n.correct {
		n.check.accepted(n.member, txs)
	}
	s.Notify = func() {
		if n.unanswered -= size; n.correct && s.Err != nil {
			n.counts.Skipped++
			n.check.skipped(n.member, txs, len(s.Positions), s.Err)
		} else if n.correct {
			n.check.receipts(n.member, txs, s.Positions)
		}
	}
	n.input()
	n.replica.Submit(s)
}

// contradict returns what the second twin proposes.
func contradict(p Protocol, values []string) (others []string) {
	for _, v := range values {
		if p.isBinary() {
			others = append(others, string(v[0]^1))
		} else {
			others = append(others, v+"'")
		}
	}
	return others
}
