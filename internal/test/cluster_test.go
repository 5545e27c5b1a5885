// Package test holds the tests of whole clusters in one process, with members that
// misbehave, fall behind or are far away. Its benchmarks give the figures for memory,
// fairness and recovery.
package test

import (
	"sync"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/test/harness"
)

var must, patient = harness.Must, harness.Patient

func TestMain(m *testing.M) { harness.Main(m) }

// cluster is a cluster in this process, with a client for each member.
type cluster struct {
	*harness.Cluster
	t       testing.TB
	all     []int
	order   *order
	clients []client
	running sync.WaitGroup
}

// withFaulty describes n members, of which t behave as b.
func withFaulty(n int, b faulty.Behavior) testbed.Config {
	return testbed.Config{N: n, Faulty: instance.Group{N: n}.T(), Behavior: string(b)}
}

// start returns once the correct members are linked.
func start(t testing.TB, cfg testbed.Config, options ...harness.Option) *cluster {
	numbers := cfg.N + 1 // for a newcomer
	c := &cluster{t: t, all: harness.Range(0, cfg.N), order: newOrder(numbers, cfg.Faulty), clients: make([]client, numbers)}
	c.Cluster = harness.New(t, cfg, testbed.Hooks{Applied: c.order.apply}, options...).Start(c.all...)
	t.Cleanup(c.running.Wait)
	must(t, c.AwaitLinks())
	return c
}

func (c *cluster) correct() []int { return c.all[c.Faulty:] }

// sumOverFaulty adds up what each correct node's status says of each faulty member.
func (c *cluster) sumOverFaulty(count func(dbft.MemberStatus) uint64) (sum uint64) {
	for _, node := range c.Nodes[c.Faulty:] {
		members := node.Status().Members
		for _, m := range members[:min(c.Faulty, len(members))] {
			sum += count(m)
		}
	}
	return sum
}

func (c *cluster) blamed(kind instance.FaultKind) uint64 {
	return c.sumOverFaulty(func(m dbft.MemberStatus) uint64 { return m.Faults[string(kind)] })
}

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
