package test

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/test/harness"
)

var killRounds = flag.Int("rounds", 0, "rounds of kill -9, each of one node, of two and of all (default 3, or 1 with -short)")

// startProcesses starts four nodes, for a test that runs in parallel with others.
func startProcesses(t *testing.T) *harness.Processes {
	t.Parallel()
	return harness.StartProcesses(t, 4)
}

// Each kill checks the victim's votes and applied blocks against its earlier runs.
func TestKillUnderLoad(t *testing.T) {
	rounds, seed := cmp.Or(*killRounds, harness.Scaled(3, 1)), harness.Seed(t)
	rng := rand.New(rand.NewPCG(seed, 0))
	someMoment := func(within time.Duration) { time.Sleep(time.Duration(rng.Int64N(int64(within)))) }

	c := startProcesses(t)
	c.StartLoad(seed)
	c.Commit("start", c.All...)
	for round := range rounds {
		for _, count := range []int{1, 2, len(c.All)} {
			name, order := fmt.Sprintf("kill of %d in round %d", count, round), rng.Perm(len(c.All))
			victims := order[:count]
			someMoment(200 * time.Millisecond)
			c.Kill(victims...)
			if count == 1 && rng.IntN(2) == 0 {
				c.Commit("during the "+name, order[1:]...)
			}
			c.Start(victims...)
			if rng.IntN(2) == 0 { // again, while they recover
				someMoment(100 * time.Millisecond)
				c.Kill(victims...)
				c.Start(victims...)
			}
			c.Commit("after the "+name, order...)
		}
	}
	receipts, failures := c.Counts()
	c.Finish()
	t.Logf("%d receipts, %d failed tries, %d votes sent again after a restart", receipts, failures, c.RepeatedVotes())
	if failures == 0 || c.RepeatedVotes() == 0 {
		t.Error("no kill came in the middle of a height")
	}
}
