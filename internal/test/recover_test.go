package test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestRetryGetsTheFirstReceipt(t *testing.T) {
	c := startProcesses(t)
	first, err := c.Submit(patient(t), 0, "pay once", true)
	must(t, err)
	retry := func(when string, i int) {
		t.Helper()
		if again, err := c.Submit(patient(t), i, "pay once", true); err != nil || again != first {
			t.Errorf("%s: got %+v and %v, want %+v", when, again, err, first)
		}
	}
	retry("at another node", 1)
	c.Kill(c.All...)
	c.Start(c.All...)
	retry("after a restart", 0)
	retry("after a restart, at another node", 2)
	c.Finish()
}

func vanish(t *testing.T, c *harness.Processes, i int) {
	must(t, os.RemoveAll(c.Dirs[i]))
	c.Start(i)
	c.AwaitFailure(i, c.Dirs[i], "rejoin")
}

// rot damages the block log's first record. A start checks a chain this short whole.
func rot(t *testing.T, c *harness.Processes, i int) {
	path := filepath.Join(c.Dirs[i], "blocks-0000000000")
	content, err := os.ReadFile(path)
	must(t, err)
	content[20]++
	must(t, os.WriteFile(path, content, 0o600))
	c.Start(i)
	c.AwaitFailure(i, path, "offset 0", "--rejoin")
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
