package crashtest

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

var (
	killRounds = flag.Int("rounds", 0, "rounds of kill -9, each of one node, of two and of all (default 3, or 1 with -short)")
	killSeed   = flag.Uint64("seed", 0, "for the victims and the moments; random if 0")
)

// Each kill checks the victim's votes and applied blocks against its earlier lives.
func TestKillUnderLoad(t *testing.T) {
	rounds, seed := cmp.Or(*killRounds, scaled(3, 1)), cmp.Or(*killSeed, rand.Uint64())
	t.Logf("-seed %d", seed)
	rng := rand.New(rand.NewPCG(seed, 0))
	someMoment := func(within time.Duration) { time.Sleep(time.Duration(rng.Int64N(int64(within)))) }

	c, clients := startProcesses(t)
	clients.StartLoad(seed)
	clients.Commit("start", c.All()...)
	for round := range rounds {
		for _, count := range []int{1, 2, members} {
			name, order := fmt.Sprintf("kill of %d in round %d", count, round), rng.Perm(members)
			victims := order[:count]
			someMoment(200 * time.Millisecond)
			c.Kill(victims...)
			if count == 1 && rng.IntN(2) == 0 {
				clients.Commit("during the "+name, order[1:]...)
			}
			c.Start(victims...)
			if rng.IntN(2) == 0 { // again, while they recover
				someMoment(100 * time.Millisecond)
				c.Kill(victims...)
				c.Start(victims...)
			}
			clients.Commit("after the "+name, order...)
		}
	}
	receipts, failures := clients.Counts()
	clients.Finish()
	t.Logf("%d receipts, %d failed tries, %d votes sent again after a restart", receipts, failures, c.RepeatedVotes())
	if failures == 0 || c.RepeatedVotes() == 0 {
		t.Error("no kill came in the middle of a height")
	}
}

// scaled picks a test's size.
func scaled(normal, short int) int {
	if testing.Short() {
		return short
	}
	return normal
}
