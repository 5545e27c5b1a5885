package hostiletest

import (
	"slices"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/node/replica"
)

// leaveBehind stops the last member, and waits until the others are further ahead
// than any vote of theirs could bring it.
func (c *cluster) leaveBehind() (height uint64) {
	laggard := len(c.Nodes) - 1
	c.check(c.Nodes[laggard].Close())
	height = c.ledger.readers[laggard-1].Applied() + 5*dbft.DefaultPipeline
	c.await("a longer chain", func() bool {
		return !slices.ContainsFunc(c.Nodes[:laggard], func(node *dbft.Node) bool { return node.Status().Height < height })
	})
	return height
}

// corrupt restarts the first t members of a correct cluster with a behaviour.
func (c *cluster) corrupt(b faulty.Behavior) {
	c.faults = tolerated(len(c.Nodes))
	c.ledger.mu.Lock()
	c.ledger.faults = c.faults
	c.ledger.mu.Unlock()
	network := faulty.Wrap(nil, newAdversary(c.tb, len(c.Nodes), b))
	for i := range c.faults {
		c.check(c.Restart(c.ctx, i, func(cfg *dbft.Config) { cfg.Network, cfg.App = network.Over(cfg.Network), nil }))
	}
}

func TestLiarsDoNotStallCatchUp(t *testing.T) {
	for _, b := range []faulty.Behavior{faulty.FalseHeight, faulty.WrongBlocks, faulty.SlowBlocks} {
		t.Run(string(b), func(t *testing.T) {
			atEachSize(t, func(t *testing.T, n int) {
				t.Parallel()
				catchUpAmongLiars(t, n, b)
			})
		})
	}
}

func catchUpAmongLiars(t *testing.T, n int, b faulty.Behavior) {
	liars, laggard := tolerated(n), n-1
	c := start(t, n, faulty.Correct, durable(t))
	clients := c.submitTo(liars, liars+1, lightLoad)
	height := c.leaveBehind()
	clients[0].stopping.Store(true)
	c.await("the last receipt", clients[0].stopped.Load)

	// As few correct members stay as can vouch for a block, so the liars cannot be passed over.
	helpers := 1
	if b == faulty.FalseHeight {
		helpers += liars
	}
	for _, node := range c.Nodes[liars+helpers:] {
		c.check(node.Close())
	}
	c.corrupt(b)
	c.taps[laggard].with(func(t *tap) { t.asked = map[uint64][]int{} })
	c.check(c.Restart(c.ctx, laggard))
	c.await("the laggard to catch up", func() bool { return c.ledger.readers[laggard].Applied() >= height })

	if b == faulty.FalseHeight {
		c.await("the laggard to disbelieve a claim", func() bool {
			st := c.Nodes[laggard].Status()
			return st.Members[0].Height > st.Height && !st.CatchingUp
		})
	} else {
		turnedAway := 0
		c.taps[laggard].with(func(t *tap) {
			for _, peers := range t.asked {
				if peers[0] < liars && slices.Contains(peers, liars) {
					turnedAway++
				}
			}
		})
		if turnedAway == 0 {
			t.Error("no block was asked of a liar and then of the correct member")
		}
	}
	if b == faulty.WrongBlocks && c.blamed(replica.WrongBlock) == 0 {
		t.Error("no wrong block was counted")
	}

	for i := liars + helpers; i < laggard; i++ {
		c.check(c.Restart(c.ctx, i))
	}
	clients = c.submitTo(laggard, n, lightLoad)
	c.awaitCommits(clients, 3)
	c.finish(clients)
}

// The ledger refuses a block that comes twice or out of turn, across restarts too.
func TestCatchUpRacingWithConsensusDeliversEachBlockOnce(t *testing.T) {
	atEachSize(t, func(t *testing.T, n int) {
		t.Parallel()
		laggard := n - 1
		c := start(t, n, faulty.Correct, durable(t))
		clients := c.submitTo(0, laggard, load{calls: 8, txs: 4, size: 256})
		for range 3 {
			c.leaveBehind()
			c.taps[laggard].with(func(t *tap) { t.asked = map[uint64][]int{} })
			c.check(c.Restart(c.ctx, laggard))
			own := c.submitTo(laggard, n, lightLoad)
			c.awaitCommits(own, 1)
			c.finish(own)
			c.taps[laggard].with(func(tap *tap) {
				if len(tap.asked) == 0 {
					t.Error("the laggard fetched no block")
				}
			})
		}
		c.finish(clients)
	})
}
