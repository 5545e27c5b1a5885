package process

import (
	"flag"
	"fmt"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/test/harness"
)

var splitFor = flag.Duration("split", 4*time.Second, "the least time that a split lasts")

// networked is a cluster under load, each node in a network namespace of its own.
type networked struct {
	*network
	*harness.Processes
	group instance.Group
}

// onBadNetwork runs a test that breaks the network. Then it heals that, waits for all
// nodes to commit again, and checks their chains against the receipts.
func onBadNetwork(t *testing.T, test func(*testing.T, networked)) {
	harness.InParallelAtEachSize(t, func(t *testing.T, n int) {
		c := networked{network: newNetwork(t, n), group: instance.Group{N: n}}
		c.Processes = harness.LaunchProcesses(t, n, func(i int) string { return hostAddress(i) + ":7000" },
			func(i int, cmd *exec.Cmd) error { return c.hosts[i].start(cmd) })
		c.StartLoad(1)
		c.Commit("start", c.All...)
		test(t, c)

		dropped := c.dropped()
		if dropped == 0 {
			t.Error("no packet was dropped")
		}
		before, _ := c.Counts()
		c.heal()
		healed := time.Now()
		c.Commit("healed", 0)
		first := time.Since(healed)
		c.Commit("healed everywhere", c.All...)
		t.Logf("%d receipts and %d dropped packets before healing; a new commit after %v, and one through each node after %v",
			before, dropped, first.Round(time.Millisecond), time.Since(healed).Round(time.Millisecond))
		if _, failures := c.Counts(); failures > 0 {
			t.Errorf("%d transactions failed instead of waiting", failures)
		}
		c.Finish()
	})
}

// awaitUnlinked waits until each of some nodes has given up its links to the others.
func (c networked) awaitUnlinked(some, others []int) {
	for _, i := range some {
		c.AwaitUnderLightLoad(i, fmt.Sprint("no links to ", others), func(status dbft.Status) bool {
			return !slices.ContainsFunc(others, func(k int) bool { return status.Members[k].Linked })
		})
	}
}

func TestPacketLoss(t *testing.T) {
	onBadNetwork(t, func(_ *testing.T, c networked) {
		c.lose(5)
		for i := range 20 {
			c.Commit(fmt.Sprint("with loss ", i), c.All...)
		}
	})
}

// The last t nodes hear the others, who do not hear them.
func TestOneWayCut(t *testing.T) {
	onBadNetwork(t, func(_ *testing.T, c networked) {
		heard, unheard := c.All[:c.group.Quorum()], c.All[c.group.Quorum():]
		c.cut(unheard, heard)
		c.Commit("while the links seem up", heard...)
		c.awaitUnlinked(heard, unheard)
		c.Commit("while the links are down", heard...)
	})
}

// With one link cut one way, every node still has a quorum and must commit.
func TestOneWayCutOfOneLink(t *testing.T) {
	onBadNetwork(t, func(_ *testing.T, c networked) {
		c.cut([]int{1}, []int{0})
		c.Commit("while the link seems up", c.All...)
		c.awaitUnlinked([]int{0}, []int{1})
		c.Commit("while the link is down", c.All...)
	})
}

func TestSplitWithoutQuorum(t *testing.T) {
	onBadNetwork(t, func(t *testing.T, c networked) {
		left, right := c.All[:c.group.N/2], c.All[c.group.N/2:]
		c.cut(left, right)
		c.cut(right, left)
		end := time.After(*splitFor)

		// These wait in their nodes' pools, and must commit after the split.
		ctx, outcomes := t.Context(), make(chan error, c.group.N)
		for _, i := range c.All {
			go func() {
				_, err := c.Submit(ctx, i, fmt.Sprint("during the split, via node ", i), false)
				outcomes <- err
			}()
		}
		c.awaitUnlinked(left, right)
		c.awaitUnlinked(right, left)
		<-end
		if len(outcomes) > 0 {
			t.Fatalf("a transaction had an outcome without a quorum: %v", <-outcomes)
		}
		for _, i := range c.All {
			if status, err := c.Status(i); err != nil || status.Ready {
				t.Errorf("node %d says that it is ready, or fails: %v", i, err)
			}
		}
		t.Cleanup(func() {
			for range c.group.N {
				if err := <-outcomes; err != nil {
					t.Errorf("a transaction from during the split: %v", err)
				}
			}
		})
	})
}
