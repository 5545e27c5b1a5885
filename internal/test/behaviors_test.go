package test

import (
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestEveryBehaviorLeavesTheLogSafeAndLive(t *testing.T) {
	// Only these do what no slow member could, in a way that one node can see.
	evidence := map[faulty.Behavior]instance.FaultKind{faulty.Equivocate: instance.ConflictingVote, faulty.Flood: replica.OutsideWindow}
	for _, b := range append(faulty.Behaviors(), faulty.FalseHeight, faulty.WrongBlocks, faulty.SlowBlocks, faulty.Starving) {
		t.Run(string(b), func(t *testing.T) {
			harness.InParallelAtEachSize(t, func(t *testing.T, n int) {
				c := start(t, withFaulty(n, b))
				c.submit(lightLoad, c.all...)
				for member := range c.Faulty {
					if twin := c.Twin(member); twin != nil {
						c.submitVia(twin, member, load{calls: 1, txs: 2, size: 32})
					}
				}
				c.awaitCommits(6, c.correct()...)
				if kind, ok := evidence[b]; ok {
					c.Await("someone is blamed for "+string(kind), func() bool { return c.blamed(kind) > 0 })
				}
				c.finish(c.correct()...)
			})
		})
	}
}

// startWithFarMember runs full load at all members but the last, which is far from them.
func startWithFarMember(t testing.TB, n int) *cluster {
	c := start(t, testbed.Config{N: n, Far: 100 * time.Millisecond}, harness.Durable(t))
	c.submit(fullLoad, c.all[:n-1]...)
	c.awaitCommits(1, c.all[:n-1]...)
	c.submit(lightLoad, n-1)
	return c
}

func TestFarMemberCommitsWhileTheRestRunAtFullLoad(t *testing.T) {
	harness.AtEachSize(t, func(t *testing.T, n int) {
		c := startWithFarMember(t, n)
		c.awaitCommits(2, n-1)
		c.finish(c.all...)
	})
}
