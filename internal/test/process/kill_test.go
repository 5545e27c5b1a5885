// Package process holds the tests of nodes in child processes: they are killed or paused,
// their folders vanish, and their networks lose packets or split. Much of that is waiting,
// so it is a package of its own, which runs beside the tests of clusters in one process.
//
// The tests on bad networks need Linux, ip, nft and the privilege to make network
// namespaces, and skip without them. The namespaces have no names and no link to the
// host's network, and vanish with the test's process, however that ends.
package process

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

var killRounds = flag.Int("rounds", 0, "rounds of kill -9, each of one node, of two and of all (default 3, or 1 with -short or pruning); also of the members' turnover")

var must, patient = harness.Must, harness.Patient

func TestMain(m *testing.M) { harness.MainOfBusyTests(m) }

// startProcesses starts four nodes, for a test that runs in parallel with others.
func startProcesses(t *testing.T) *harness.Processes {
	t.Parallel()
	return harness.StartProcesses(t, 4)
}

// Each kill checks the victim's votes and applied blocks against its earlier runs.
func TestKillUnderLoad(t *testing.T) {
	t.Parallel()
	t.Run("keeping all", func(t *testing.T) { killUnderLoad(t, cmp.Or(*killRounds, harness.Scaled(3, 1)), false) })
	t.Run("pruning", func(t *testing.T) { killUnderLoad(t, cmp.Or(*killRounds, 1), true) })
}

func killUnderLoad(t *testing.T, rounds int, prunes bool) {
	seed := harness.Seed(t)
	rng := rand.New(rand.NewPCG(seed, 0))
	someMoment := func(within time.Duration) { time.Sleep(time.Duration(rng.Int64N(int64(within)))) }

	c := startProcesses(t)
	if prunes {
		restartToPrune(c, smallState)
		growUntilPruned(c)
	}
	c.StartLoad(seed)
	c.Commit("start", c.All...)
	for round := range rounds {
		if prunes {
			victim := rng.IntN(len(c.All))
			killInTransfer(c, victim)
			c.Start(victim)
			someMoment(200 * time.Millisecond) // in the rest of it, in the jump, or after that
			c.Kill(victim)
			c.Start(victim)
			c.Commit(fmt.Sprint("after the transfer of round ", round), c.All...)
		}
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

func vanish(t *testing.T, c *harness.Processes, i int) {
	must(t, os.RemoveAll(c.Dirs[i]))
	c.Start(i)
	c.AwaitFailure(i, c.Dirs[i], "rejoin")
}

// rot damages the journal's first record, which no other member has a copy of.
func rot(t *testing.T, c *harness.Processes, i int) {
	paths, err := filepath.Glob(filepath.Join(c.Dirs[i], "journal-*"))
	must(t, err)
	path := paths[len(paths)-1]
	content, err := os.ReadFile(path)
	must(t, err)
	content[90]++
	must(t, os.WriteFile(path, content, 0o600))
	c.Start(i)
	c.AwaitFailure(i, path, "offset 72", "--rejoin")
	must(t, os.Rename(c.Dirs[i], c.Dirs[i]+".damaged"))
}

// The cluster checks that a node that rejoins votes only above all its lost votes.
func TestLostFolderIsRefusedAndRejoins(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		name   string
		lose   func(*testing.T, *harness.Processes, int)
		loaded bool
	}{{"vanished under load", vanish, true}, {"damaged while idle", rot, false}} {
		t.Run(test.name, func(t *testing.T) {
			c := startProcesses(t)
			if test.loaded {
				c.StartLoad(1)
			}
			c.Commit(strings.Repeat("large ", 4000), c.All...)
			c.Kill(3)
			test.lose(t, c, 3)
			c.Rejoin(3)
			c.Commit("rejoined", 3)

			// It needs no flag from now on, and it votes: the cluster lives without node 0.
			c.Kill(0, 3)
			c.Start(3)
			c.Commit("voting", 1, 2, 3)
			c.Start(0)
			c.Finish()
		})
	}
}

// Node 3 votes where no block comes of it for now, so the others are still at
// those heights when it rejoins: the case that the fence is for.
func TestRejoinWhileItsOldHeightsAreOpen(t *testing.T) {
	c := startProcesses(t)
	c.StartLoad(1)
	c.Commit("start", c.All...)
	c.Kill(c.All...)
	vanish(t, c, 3)
	c.Rejoin(3)
	c.Start(0, 1)
	c.AwaitStatus(3, "links to nodes 0 and 1", func(s dbft.Status) bool { return s.Members[0].Linked && s.Members[1].Linked })

	// The fence outlives a crash, and a start without the flag.
	c.Kill(3)
	c.Start(3, 2)
	c.Commit("rejoined", c.All...)
	c.Finish()
}
