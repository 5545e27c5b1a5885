package crashtest

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/testnode"
)

func TestRetryGetsTheFirstReceipt(t *testing.T) {
	c, clients := startProcesses(t)
	first, err := clients.Submit(patient(t), 0, "pay once", true)
	must(t, err)
	retry := func(when string, i int) {
		t.Helper()
		if again, err := clients.Submit(patient(t), i, "pay once", true); err != nil || again != first {
			t.Errorf("%s: got %+v and %v, want %+v", when, again, err, first)
		}
	}
	retry("at another node", 1)
	c.Kill(c.All()...)
	c.Start(c.All()...)
	retry("after a restart", 0)
	retry("after a restart, at another node", 2)
	clients.Finish()
}

func vanish(t *testing.T, c *testnode.Cluster, i int) {
	must(t, os.RemoveAll(c.DataDir(i)))
	c.Start(i)
	c.AwaitFailure(i, c.DataDir(i), "rejoin")
}

// rot damages the block log's first record. A start checks a chain this short whole.
func rot(t *testing.T, c *testnode.Cluster, i int) {
	path := filepath.Join(c.DataDir(i), "blocks-0000000000")
	content, err := os.ReadFile(path)
	must(t, err)
	content[20]++
	must(t, os.WriteFile(path, content, 0o600))
	c.Start(i)
	c.AwaitFailure(i, path, "offset 0", "--rejoin")
	must(t, os.Rename(c.DataDir(i), c.DataDir(i)+".damaged"))
}

// The cluster checks that a node that rejoins votes only above all its lost votes.
func TestLostFolderIsRefusedAndRejoins(t *testing.T) {
	for _, test := range []struct {
		name   string
		lose   func(*testing.T, *testnode.Cluster, int)
		loaded bool
	}{{"vanished under load", vanish, true}, {"damaged while idle", rot, false}} {
		t.Run(test.name, func(t *testing.T) {
			c, clients := startProcesses(t)
			if test.loaded {
				clients.StartLoad(1)
			}
			clients.Commit(strings.Repeat("large ", 4000), c.All()...)
			c.Kill(3)
			test.lose(t, c, 3)
			c.Rejoin(3)
			clients.Commit("rejoined", 3)

			// It needs no flag from now on, and it votes: the cluster lives without node 0.
			c.Kill(0, 3)
			c.Start(3)
			clients.Commit("voting", 1, 2, 3)
			c.Start(0)
			clients.Finish()
		})
	}
}

// Node 3 votes where no block comes of it for now, so the others are still at
// those heights when it rejoins: the case that the fence is for.
func TestRejoinWhileItsOldHeightsAreOpen(t *testing.T) {
	c, clients := startProcesses(t)
	clients.StartLoad(1)
	clients.Commit("start", c.All()...)
	c.Kill(c.All()...)
	vanish(t, c, 3)
	c.Rejoin(3)
	c.Start(0, 1)
	c.Await(3, "links to nodes 0 and 1", func(s dbft.Status) bool { return s.Members[0].Linked && s.Members[1].Linked })

	// The fence outlives a crash, and a start without the flag.
	c.Kill(3)
	c.Start(3, 2)
	clients.Commit("rejoined", c.All()...)
	clients.Finish()
}
