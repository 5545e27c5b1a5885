package sim

import (
	"fmt"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/internal/node/replica"
)

// Property is something that holds for the correct members in every run.
type Property string

// The properties. The last three are due only once the network is timely.
const (
	Agreement      Property = "agreement"
	Validity       Property = "validity"
	Unanimity      Property = "unanimity"
	HashChain      Property = "hash chain"
	ExactlyOnce    Property = "exactly once"
	Order          Property = "order per node"
	Receipts       Property = "true receipts"
	Durability     Property = "durability"
	TrueState      Property = "true state"
	FreshReads     Property = "fresh reads"
	TrueTime       Property = "true time"
	SafePruning    Property = "safe pruning"
	TrueMembers    Property = "true members"
	WithinEpoch    Property = "votes within the epoch"
	NoConflict     Property = "no conflicting vote"
	NoFalseBlame   Property = "no false blame"
	BoundedState   Property = "bounded state"
	NoFailure      Property = "no failure"
	JudgedOnce     Property = "one call of Valid"
	BoundedTraffic Property = "bounded traffic"
	BoundedStorage Property = "bounded storage"
	FewEmptyBlocks Property = "few empty blocks"
	Promptness     Property = "commit in time"
	Termination    Property = "termination"
	Rest           Property = "rest"
)

// Violation is a property that failed.
type Violation struct {
	Property Property
	At       time.Duration
	Detail   string
}

func (v *Violation) Error() string {
	return fmt.Sprintf("%s violated at %v: %s", v.Property, v.At.Round(time.Microsecond), v.Detail)
}

// checker watches the correct members. It shares no logic with the replicas.
type checker struct {
	*Scenario
	now       *time.Duration
	violation *Violation
	members   []watched
	log       ledger
	appWatch
	budget
	seriesWatch
	epochWatch

	answers   map[int]string // by question
	due       instance.Set
	decidedAt time.Duration // by the last member to decide

	highestRound, untimelyRound int
}

// watched is what the checker knows of one correct member.
type watched struct {
	votes    map[ballot]choice
	reach    int // its highest round with an AUX
	answered instance.Set
	account
	keeping
	seat
	barriers []barrier
}

// ballot is a place in which a member has one vote.
type ballot struct {
	number       uint64
	epoch        uint32
	index, round uint16
	lane, kind   uint16
}

type choice struct {
	bits   instance.Bits
	digest instance.Digest
}

func newChecker(s *Scenario, now *time.Duration) *checker {
	c := &checker{Scenario: s, now: now, members: make([]watched, len(s.Members)), answers: make(map[int]string), due: s.dueQuestions()}
	c.log.places, c.log.lastKeys = make(map[string][]place), make(map[string]int)
	c.outcomes, c.epochWatch = make([]outcome, 1), newEpochWatch(s.founders())
	c.slowest, c.given, c.minute = s.slowestHost(), make(map[string]int), time.Minute
	for k := range c.members {
		c.members[k].votes = make(map[ballot]choice)
		c.members[k].account = account{judged: make(map[string]int), lastKeys: make(map[string]int), committedAt: make(map[uint64]time.Duration)}
	}
	return c
}

func (c *checker) fail(p Property, format string, args ...any) {
	if c.violation == nil {
		c.violation = &Violation{p, *c.now, fmt.Sprintf(format, args...)}
	}
}

// commit takes all that a member shows to the world.
func (c *checker) commit(member int, commit *replica.Commit) {
	for _, f := range commit.Faults {
		c.blamed(member, f)
	}
	if j := commit.Group.Jump; j != nil {
		c.jumped(member, j, commit.Group.Marks.Fence)
	}
	c.members[member].fence = commit.Group.Marks.Fence
	for _, b := range commit.Group.Blocks {
		c.block(member, b)
	}
	if commit.Membership != nil {
		c.trusts(member, *commit.Membership)
	}
	var checked []message.Message
	for _, msgs := range commit.Sends {
		for i := range msgs {
			// Most peers get the same messages, and a comparison is cheaper than a look-up.
			if i >= len(checked) || !sameVote(&msgs[i], &checked[i]) {
				c.sent(member, &msgs[i])
			}
		}
		if len(msgs) > 0 {
			checked = msgs
		}
	}
	c.passed(member, commit.Passage)
	for _, result := range commit.Results {
		c.result(member, result)
	}
}

func sameVote(a, b *message.Message) bool {
	return a.Kind == b.Kind && a.Index == b.Index && a.Slot == b.Slot && a.Round == b.Round && a.Bits == b.Bits && a.Digest == b.Digest
}

// sent checks a message against all that the member has sent in any of its lives.
// An EST conflicts with nothing: a member may send both.
func (c *checker) sent(member int, m *message.Message) {
	b := ballot{m.Slot.Number, m.Epoch, uint16(m.Index), uint16(m.Round), uint16(m.Slot.Lane), uint16(m.Kind)}
	switch m.Kind {
	case message.Init, message.Echo, message.Ready, message.Coord, message.Aux:
		c.voted(member, m)
	case message.Vouch:
		b.epoch = 0
	default:
		return
	}
	votes := c.members[member].votes
	now := choice{m.Bits, m.Digest}
	if before, ok := votes[b]; !ok {
		votes[b] = now
	} else if before != now {
		c.fail(NoConflict, "node %d sent two different %v for instance %d of %v, round %d", member, m.Kind, m.Index, m.Slot, m.Round)
	}
}

func (c *checker) blamed(member int, f instance.Fault) {
	if c.isCorrect(f.Member) {
		c.fail(NoFalseBlame, "node %d blames node %d, which is correct, for %s", member, f.Member, f.Kind)
	}
}

// ran follows the rounds, by the machines that a member runs.
func (c *checker) ran(member int, t *machine.Task) {
	w := &c.members[member]
	if c.Bare == nil && t.Round > w.reach+replica.RoundWindow {
		c.fail(BoundedState, "node %d runs %v, though it has not passed round %d", member, t.Address, w.reach)
	}
	for i := range t.Output.Sends {
		if vote := &t.Output.Sends[i].Vote; vote.Kind == instance.Aux {
			w.reach = max(w.reach, vote.Round)
		}
	}
	c.highestRound = max(c.highestRound, w.reach)
	if *c.now < c.Timely {
		c.untimelyRound = c.highestRound
	} else if c.highestRound > c.untimelyRound+c.spareRounds() {
		c.fail(Termination, "%v at node %d has gone through %d rounds in a timely network", t.Address, member, c.spareRounds())
	}
}

// state checks the size of a replica, and the faults that its commits left out.
func (c *checker) state(member int, st replica.Status) {
	slots := 3 * c.Pipeline // W heights that are not yet retired, and 2W ahead
	if c.Protocol != Log {
		slots += c.singleSlots()
	}
	for _, called := range c.called {
		slots += int(called)
	}
	// Each RB has a timer for each holder at most, and each round of a binary consensus two.
	n := len(c.Members)
	timers := st.Slots * (1 + n*(n+2*(c.members[member].reach+1)))
	// Each height that is not yet retired has had a window of each stream open, and its end.
	broadcasts := n * (c.Pipeline + 1) * int(chain.Rules{N: n}.Window()+1)
	if st.Slots > slots || st.Broadcasts > broadcasts || st.Timers > timers || st.Wanted > replica.VouchWindow || st.Backlog < 0 {
		c.fail(BoundedState, "node %d holds %d slots, %d broadcasts, %d timers, %d wanted blocks and %d bytes of events",
			member, st.Slots, st.Broadcasts, st.Timers, st.Wanted, st.Backlog)
	}
	c.named(member, st, false)
	for k, peer := range st.Peers {
		if len(peer.Faults) > 0 {
			c.blamed(member, instance.Fault{Member: st.Epoch.Members[k].Number, Kind: "some fault"})
		}
	}
}

// atRest checks a replica once nothing is left to happen.
func (c *checker) atRest(member int, st replica.Status) {
	c.state(member, st)
	c.named(member, st, true)
	// A height that too few have opened stays, and so do the batches that a lost disk has left half sent.
	leftOver := st.Retired < st.Height || st.Stalled > 0 || st.Broadcasts > 0 && !c.losesDisk() && len(c.correct()) == len(c.Members)
	if st.Backlog != 0 || c.Protocol == Log && (leftOver || st.Wanted+st.PoolTxs > 0 || st.CatchingUp || st.Height != uint64(len(c.log.lastCommitted))) {
		c.fail(Rest, "node %d rests at height %d of %d, with %d slots, %d broadcasts, %d wanted blocks, %d transactions and %d bytes of events",
			member, st.Height, len(c.log.lastCommitted), st.Slots, st.Broadcasts, st.Wanted, st.PoolTxs, st.Backlog)
	}
}

// isSatisfied reports whether the correct members have done all that they were asked.
func (c *checker) isSatisfied() bool { return c.laggard() < 0 }

// laggard returns a correct member that has work left, or −1.
func (c *checker) laggard() int {
	for k := range c.members {
		w := &c.members[k]
		if c.isCorrect(k) && !w.hasLeft && (w.down || !c.isSettled(k) || w.rotten || w.answered != c.due || w.unanswered+len(w.barriers) > 0 || c.progress(k) < c.log.needed) {
			return k
		}
	}
	return -1
}

// missing says why the checker is not satisfied.
func (c *checker) missing() string {
	switch k := c.laggard(); {
	case k < 0:
		return "the scenario has not been played to its end"
	case c.members[k].rotten:
		return fmt.Sprintf("node %d has not repaired its blocks", k)
	case c.Protocol != Log:
		return fmt.Sprintf("node %d has not decided", k)
	case !c.isSettled(k):
		w := &c.members[k]
		return fmt.Sprintf("node %d is in epoch %d, the chain in %d of %d; it owes %d approvals and the results of %v", k, w.trusted, c.last().Number, len(c.Changes), w.approvals, w.waitsIn)
	default:
		w := &c.members[k]
		return fmt.Sprintf("node %d is at height %d of %d, and owes %d receipts and %d barriers", k, c.progress(k), c.log.needed, w.unanswered, len(w.barriers))
	}
}

// doneAt returns when an input's own member, and when the last correct one, had its
// result. For what has not committed, that is now.
func (c *checker) doneAt(in Input) (own, last time.Duration) {
	if c.Protocol != Log {
		return c.decidedAt, c.decidedAt
	}
	for _, tx := range in.Values {
		places := c.log.places[tx]
		if len(places) == 0 {
			return *c.now, *c.now
		}
		height := places[0].height
		at, ok := c.members[in.Member].committedAt[height]
		if !ok {
			at = *c.now
		}
		own, last = max(own, at), max(last, c.log.lastCommitted[height-1])
	}
	return own, last
}
