package hostiletest

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/latency"
	"github.com/dbft/dbft/internal/node/replica"
)

func TestEveryBehaviorLeavesTheLogSafeAndLive(t *testing.T) {
	// Only these do what no slow member could, in a way that one node can see.
	evidence := map[faulty.Behavior]instance.FaultKind{faulty.Equivocate: instance.ConflictingVote, faulty.Flood: replica.OutsideWindow}
	for _, b := range append(faulty.Behaviors(), faulty.FalseHeight, faulty.WrongBlocks, faulty.SlowBlocks, faulty.Starving) {
		t.Run(string(b), func(t *testing.T) {
			atEachSize(t, func(t *testing.T, n int) {
				t.Parallel()
				c := start(t, n, b)
				c.submitTo(0, c.faults, lightLoad)
				for member, twin := range c.twins {
					c.submit(member, twin, load{calls: 1, txs: 2, size: 32})
				}
				clients := c.submitTo(c.faults, n, lightLoad)
				c.awaitCommits(clients, 6)
				if kind, ok := evidence[b]; ok {
					c.await(string(kind), func() bool { return c.blamed(kind) > 0 })
				}
				c.finish(clients)
			})
		})
	}
}

const farDelay = 100 * time.Millisecond

// startWithFarMember runs full load at all members but the last, which is far from them.
func startWithFarMember(tb testing.TB, n int) (c *cluster, near []*client, far *client) {
	var table strings.Builder
	for from := -1; from < n; from++ {
		fmt.Fprint(&table, "site", from)
		for to := range n {
			switch {
			case from < 0:
				fmt.Fprint(&table, ",site", to)
			case from != to && max(from, to) == n-1:
				fmt.Fprint(&table, ",", farDelay.Milliseconds())
			default:
				fmt.Fprint(&table, ",0")
			}
		}
		table.WriteString("\n")
	}
	matrix, err := latency.Parse("far member", strings.NewReader(table.String()))
	if err != nil || matrix.Delay(0, n-1) != farDelay {
		tb.Fatalf("the delay is %v: %v", matrix.Max(), err)
	}
	c = start(tb, n, faulty.Correct, durable(tb), func(_ int, cfg *dbft.Config) { cfg.Network = latency.Wrap(cfg.Network, matrix) })
	near = c.submitTo(0, n-1, fullLoad)
	c.awaitCommits(near, 1)
	return c, near, c.submit(n-1, c.Nodes[n-1], lightLoad)
}

func TestFarMemberCommitsWhileTheRestRunAtFullLoad(t *testing.T) {
	atEachSize(t, func(t *testing.T, n int) {
		c, near, far := startWithFarMember(t, n)
		c.awaitCommits([]*client{far}, 2)
		c.finish(append(near, far))
	})
}
