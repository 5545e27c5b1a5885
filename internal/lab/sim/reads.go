package sim

import (
	"slices"
	"time"

	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/snapshot"
)

// WallClock is a member's time of day, as its offset from the true one. It steps once.
type WallClock struct {
	Before, StepAt, After time.Duration
}

// Reader is a client that calls a correct member for a barrier, if that is up.
type Reader struct {
	At     time.Duration
	Member int
}

const (
	readsStream = appStream + 1
	// logsPerReads says how many mixed seeds of the log there are for each with clocks and barriers.
	logsPerReads = 4

	epoch = 50 * 365 * 24 * time.Hour
	// A right clock is off by at most maxSkew, and a wrong one by at least minError.
	maxSkew, minError = time.Second, 10 * time.Minute
)

func (w WallClock) offset(now time.Duration) time.Duration {
	if now < w.StepAt {
		return w.Before
	}
	return w.After
}

func (w WallClock) read(now time.Duration) chain.Time {
	return chain.Time((epoch + now + w.offset(now)).Microseconds())
}

func (w WallClock) isRight() bool { return max(w.Before.Abs(), w.After.Abs()) <= maxSkew }

// chooseReads draws from a stream of its own. Wrong clocks count among the t.
func (g *generator) chooseReads() {
	r, correct := newRandom(g.Seed, readsStream), g.correct()
	spare := len(correct) - g.group.Quorum()
	for k, behavior := range g.Members {
		right := r.upTo(2*(maxSkew-time.Millisecond)) - maxSkew + time.Millisecond
		wrong := pick(r, minError, -minError, epoch, -epoch/2)
		clock := WallClock{right, 0, right}
		if g.isCorrect(k) && spare > 0 && r.oneIn(2) || behavior == faulty.FalseWitness || !g.isCorrect(k) && r.oneIn(2) {
			at := r.upTo(g.span)
			if clock = pick(r, WallClock{wrong, 0, wrong}, WallClock{right, at, wrong}, WallClock{wrong, at, right}); g.isCorrect(k) {
				spare--
			}
		}
		g.Clocks = append(g.Clocks, clock)
	}
	for range 1 + r.IntN(6) {
		g.Readers = append(g.Readers, Reader{r.upTo(g.span + 20*g.Delay), pick(r, correct...)})
	}
}

func (w *world) planReads() (last time.Duration) {
	for k, clock := range w.Clocks {
		w.at(clock.StepAt, func() {
			if n := w.nodes[k][0]; n.core != nil {
				n.input()
			}
		})
	}
	for _, r := range w.Readers {
		last = max(last, r.At)
		w.inputsDue++
		w.at(r.At, func() {
			w.inputsDue--
			w.nodes[r.Member][0].callBarrier()
		})
	}
	return last
}

// readElsewhere calls for a barrier at the hardest moment, when a member has just shown a block.
func (n *node) readElsewhere() {
	if other := n.nodes[pick(n.random, n.Scenario.correct()...)][0]; other != n {
		other.callBarrier()
	}
}

func (n *node) callBarrier() {
	if n.core == nil {
		return
	}
	n.input()
	w := &n.check.members[n.member]
	w.barriers = append(w.barriers, barrier{n.replica.Barrier(), uint64(len(n.check.log.lastCommitted))})
	n.counts.Barriers++
}

// barrier is a call that has yet to return.
type barrier struct{ round, acknowledged uint64 }

func (c *checker) passed(member int, p replica.Passage) {
	w := &c.members[member]
	w.barriers = slices.DeleteFunc(w.barriers, func(b barrier) bool {
		if b.round <= p.Round && (p.Height < b.acknowledged || p.Height > c.log.Height(member)) {
			c.fail(FreshReads, "node %d, at height %d, passes a barrier with height %d, which was called after block %d had committed",
				member, c.log.Height(member), p.Height, b.acknowledged)
		}
		return b.round <= p.Round
	})
}

func (c *checker) hasRightClock(member int) bool {
	return c.isCorrect(member) && c.Clocks[member].isRight()
}

// timed takes a new block.
func (c *checker) timed(b *chain.Block) {
	var latest chain.Time
	for k, clock := range c.Clocks {
		if c.hasRightClock(k) {
			latest = max(latest, clock.read(*c.now))
		}
	}
	if b.Time < c.log.time || b.Time > latest {
		c.fail(TrueTime, "block %d has the time %d, after one with %d, and no right clock is beyond %d", b.Height, b.Time, c.log.time, latest)
	}
	c.log.time = b.Time
}

// named checks whose clocks a member finds wrong. At rest it must know them all.
func (c *checker) named(member int, st replica.Status, isAtRest bool) {
	for k, clock := range c.Clocks {
		switch by := st.Peers[k].WrongClock; {
		case by != 0 && c.hasRightClock(k) && c.hasRightClock(member):
			c.fail(NoFalseBlame, "node %d finds the right clock of node %d wrong by %v", member, k, by)
		case by == 0 && isAtRest && c.isCorrect(k) && clock.After.Abs() >= minError:
			c.fail(TrueTime, "node %d does not name node %d, whose clock is wrong by %v", member, k, clock.After)
		}
	}
}

// followDivergence cuts off an application that the members have found wrong.
func (n *node) followDivergence() {
	if err := n.replica.Divergence(); err != nil && n.correct {
		n.check.fail(NoFalseBlame, "node %d, whose state is right: %v", n.member, err)
	} else if err != nil && !n.app.isCutOff {
		n.app.isCutOff = true
		n.counts.Divergences++
		n.wakeApp()
	}
}

// checkDiverged is for a cluster at rest, in which all applications that go on have the last block.
func (n *node) checkDiverged() {
	if n.Members[n.member] != faulty.Diverging || !n.StateHashes || n.host().App == NoApp || n.app.state.height < wrongFrom {
		return
	}
	hasState := slices.ContainsFunc(n.store.Shelf().List(), func(h snapshot.Held) bool { return h.Has(snapshot.App) })
	if at := n.replica.Status().DivergedAt; at < wrongFrom || hasState {
		n.check.fail(TrueState, "node %d, whose state is wrong from height %d on, says %d; it offers that state: %t", n.member, wrongFrom, at, hasState)
	}
}
