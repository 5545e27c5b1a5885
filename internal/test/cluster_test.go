// Package test holds the tests of whole clusters in one process, with members that
// misbehave, fall behind or are far away. Its benchmarks give the figures for memory,
// fairness and recovery.
package test

import (
	"sync"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/testbed"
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
	c := &cluster{t: t, all: harness.Range(0, cfg.N), order: newOrder(cfg.N, cfg.Faulty), clients: make([]client, cfg.N)}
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
