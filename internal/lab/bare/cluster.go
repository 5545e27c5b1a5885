// Package bare runs the machines of packages instance and reduction with nothing
// round them, for their tests: no windows, no retiring, and no catch-up that could
// hide a machine that hangs. A test scripts the schedule, or lets a seed choose it.
//
// Every run fails if a correct member is blamed, contradicts a vote of its own,
// or puts out a result twice.
package bare

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/reduction"
)

// maxEvents ends a run that would never come to rest.
const maxEvents = 2_000_000

// Config describes a cluster.
type Config struct {
	N    int
	Seed uint64
	// Faulty members have no machines. They are mute, unless a test sends in
	// their name or sets Lying.
	Faulty instance.Set
	Lying  bool
	// Rule, if set, joins the instances by a reduction.
	Rule     *reduction.Rule
	Timeouts instance.Timeouts
	// Safe selects the algorithm of Figure 1.
	Safe bool
	// Rival, if set, makes another binary consensus, which has no fast path and no memory.
	Rival func(instance.Group) Consensus
}

// Consensus is a binary consensus that runs beside BV-broadcasts.
type Consensus interface {
	receiver
	Propose(v instance.Bit, out *instance.Output)
	Deliver(v instance.RoundBit, out *instance.Output)
	Reached(round int, out *instance.Output)
	Timeout(tag int, out *instance.Output)
}

// Message is a vote on its way to instance Index at member To.
type Message struct {
	From, To, Index int
	instance.Vote
}

// step names a step of the protocol, in which each member votes.
type step struct {
	Round
	kind instance.Kind
}

func (m Message) step() step { return step{Round{m.Index, m.Round}, m.Kind} }

// Cluster is a group of members and the messages and timers between them.
type Cluster struct {
	Rand    *rand.Rand
	Correct []*Member
	// Faults holds what the correct members have reported.
	Faults []instance.Fault
	// Gag, if set, drops the votes for which it is true as they are sent.
	Gag func(Message) bool

	tb      testing.TB
	cfg     Config
	members []*Member // nil where faulty
	liars   *liars
	flying  []Message
	timers  []timer
	now     time.Duration
	events  int
}

type timer struct {
	owner *Member
	at    time.Duration
	fire  func()
}

// New returns a cluster in which nothing has happened yet.
func New(tb testing.TB, cfg Config) *Cluster {
	c := &Cluster{tb: tb, cfg: cfg, Rand: rand.New(rand.NewPCG(cfg.Seed, uint64(cfg.N))), members: make([]*Member, cfg.N)}
	for i := range cfg.N {
		if !cfg.Faulty.Has(i) {
			m := &Member{Self: i, cluster: c, group: instance.Group{N: cfg.N, Self: i},
				Delivered: map[int][]byte{}, Decided: map[int]instance.RoundBit{}}
			m.boot()
			c.members[i], c.Correct = m, append(c.Correct, m)
		}
	}
	if cfg.Lying {
		c.liars = newLiars(c)
	}
	return c
}

// Sweep calls run for every n from 1 to 13 with that many seeds, or with
// DBFT_SEEDS of them. In most runs t members lie, in the rest fewer.
func Sweep(t *testing.T, seeds int, run func(t *testing.T, cfg Config)) {
	if more, err := strconv.Atoi(os.Getenv("DBFT_SEEDS")); err == nil {
		seeds = more
	}
	for n := 1; n <= 13; n++ {
		t.Run(fmt.Sprint("n=", n), func(t *testing.T) {
			for seed := range uint64(seeds) {
				rng := rand.New(rand.NewPCG(uint64(n), seed))
				faulty := instance.Group{N: n}.T()
				if seed%4 == 3 {
					faulty = rng.IntN(faulty + 1)
				}
				run(t, Config{N: n, Seed: seed, Faulty: SetOf(rng.Perm(n)[:faulty]...), Lying: true})
			}
		})
	}
}

// SetOf returns the set of the given members.
func SetOf(members ...int) (set instance.Set) {
	for _, m := range members {
		set.Add(m)
	}
	return set
}

// Member returns a correct member by its number.
func (c *Cluster) Member(i int) *Member { return c.members[i] }

// RandomBit is always 0 for one seed in five, always 1 for another, and biased for the rest.
func (c *Cluster) RandomBit() instance.Bit {
	if c.Rand.Uint64N(4) < c.cfg.Seed%5 {
		return 1
	}
	return 0
}

// Outcome returns the values that instance 0 decided, and how many correct members have not decided.
func (c *Cluster) Outcome() (decided instance.Bits, undecided int) {
	for _, m := range c.Correct {
		if d, ok := m.Decided[0]; ok {
			decided |= d.Bit.Set()
		} else {
			undecided++
		}
	}
	return decided, undecided
}

// Fatalf fails the test, and names the run.
func (c *Cluster) Fatalf(format string, args ...any) {
	c.tb.Helper()
	c.tb.Fatalf("n=%d seed=%d faulty=%v: %s", c.cfg.N, c.cfg.Seed, slices.Collect(c.cfg.Faulty.All()), fmt.Sprintf(format, args...))
}

// Tell hands a faulty member's vote for an instance to some members, at once.
func (c *Cluster) Tell(from, index int, vote instance.Vote, to ...int) {
	for _, member := range to {
		c.members[member].receive(Message{from, member, index, vote})
	}
}

// Crash restarts a member from its journal. What was on its links is lost, and
// both ends send their journals again. The caller repeats the member's inputs.
func (c *Cluster) Crash(m *Member) {
	c.flying = slices.DeleteFunc(c.flying, func(msg Message) bool { return msg.From == m.Self || msg.To == m.Self })
	c.timers = slices.DeleteFunc(c.timers, func(t timer) bool { return t.owner == m })
	m.boot()
	m.recall()
	for _, peer := range c.Correct {
		if peer != m {
			c.reconnect(m, peer)
			c.reconnect(peer, m)
		}
	}
	if c.liars != nil {
		c.liars.retell(m)
	}
}

func (c *Cluster) reconnect(from, to *Member) {
	for _, msg := range from.Sent {
		c.post(msg, to.Self)
	}
	for k := range c.cfg.N {
		from.runRB(k, func(rb *instance.RB, out *instance.Output) { rb.Reconnected(to.Self, out) })
	}
}

func (c *Cluster) send(from *Member, msg Message) {
	if c.Gag != nil && c.Gag(msg) {
		return
	}
	if c.liars != nil {
		c.liars.overhear(msg)
	}
	if msg.To != instance.Everyone {
		c.post(msg, msg.To)
		return
	}
	if from.contradicts(msg) {
		c.Fatalf("member %d contradicts its %v of round %d in instance %d", msg.From, msg.Kind, msg.Round, msg.Index)
	}
	from.Sent = append(from.Sent, msg)
	for to := range c.cfg.N {
		c.post(msg, to)
	}
}

func (c *Cluster) post(msg Message, to int) {
	if msg.Kind == instance.Echo {
		msg.Payload = nil
	}
	if msg.To = to; to != msg.From && c.members[to] != nil {
		c.flying = append(c.flying, msg)
	}
}

func (c *Cluster) after(owner *Member, d time.Duration, fire func()) {
	c.timers = append(c.timers, timer{owner, c.now + d, fire})
	slices.SortStableFunc(c.timers, func(a, b timer) int { return cmp.Compare(a.at, b.at) })
}

func (c *Cluster) blame(accuser *Member, faults []instance.Fault) {
	for _, fault := range faults {
		if !c.cfg.Faulty.Has(fault.Member) {
			c.Fatalf("member %d blames the correct member %d: %s", accuser.Self, fault.Member, fault.Kind)
		}
	}
	c.Faults = append(c.Faults, faults...)
}
