package netnstest

import (
	"flag"
	"fmt"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/test/testnode"
)

var splitFor = flag.Duration("split", 4*time.Second, "the least time that a split lasts")

// scene is a cluster under load, on a network that is good so far.
type scene struct {
	*network
	nodes   *testnode.Cluster
	clients *testnode.Clients
	group   instance.Group
}

// play runs a test at n=4 and n=7. The test breaks the network; play heals it,
// waits for all nodes to commit again, and checks their chains against the receipts.
func play(t *testing.T, test func(*testing.T, scene)) {
	t.Parallel() // most of the time goes to waiting for links to time out
	for _, n := range []int{4, 7} {
		t.Run(fmt.Sprint("n=", n), func(t *testing.T) {
			if n > 4 && testing.Short() {
				t.Skip("not with -short")
			}
			s := newScene(t, n)
			test(t, s)

			dropped := s.dropped()
			if dropped == 0 {
				t.Error("no packet was dropped")
			}
			before, _ := s.clients.Counts()
			s.heal()
			healed := time.Now()
			s.clients.Commit("healed", 0)
			first := time.Since(healed)
			s.clients.Commit("healed everywhere", s.nodes.All()...)
			t.Logf("%d receipts and %d dropped packets before healing; a new commit after %v, and one through each node after %v",
				before, dropped, first.Round(time.Millisecond), time.Since(healed).Round(time.Millisecond))
			if _, failures := s.clients.Counts(); failures > 0 {
				t.Errorf("%d transactions failed instead of waiting", failures)
			}
			s.clients.Finish()
		})
	}
}

func newScene(t *testing.T, n int) scene {
	s := scene{network: newNetwork(t, n), group: instance.Group{N: n}}
	var addresses []string
	for i := range n {
		addresses = append(addresses, hostAddress(i)+":7000")
	}
	s.nodes = testnode.New(t, addresses)
	s.nodes.Launch = func(i int, cmd *exec.Cmd) error { return s.hosts[i].start(cmd) }
	s.nodes.Start(s.nodes.All()...)
	s.clients = testnode.NewClients(s.nodes)
	s.clients.StartLoad(1)
	s.clients.Commit("start", s.nodes.All()...)
	return s
}

// awaitUnlinked waits until each of some nodes has given up its links to the others.
func (s scene) awaitUnlinked(some, others []int) {
	for _, i := range some {
		s.nodes.Await(i, fmt.Sprint("no links to ", others), func(status dbft.Status) bool {
			return !slices.ContainsFunc(others, func(k int) bool { return status.Members[k].Linked })
		})
	}
}

func TestPacketLoss(t *testing.T) {
	play(t, func(_ *testing.T, s scene) {
		s.lose(5)
		for i := range 20 {
			s.clients.Commit(fmt.Sprint("with loss ", i), s.nodes.All()...)
		}
	})
}

// The last t nodes hear the others, who do not hear them.
func TestOneWayCut(t *testing.T) {
	play(t, func(_ *testing.T, s scene) {
		heard, unheard := s.nodes.All()[:s.group.Quorum()], s.nodes.All()[s.group.Quorum():]
		s.cut(unheard, heard)
		s.clients.Commit("while the links seem up", heard...)
		s.awaitUnlinked(heard, unheard)
		s.clients.Commit("while the links are down", heard...)
	})
}

// With one link cut one way, every node still has a quorum and must commit.
func TestOneWayCutOfOneLink(t *testing.T) {
	play(t, func(_ *testing.T, s scene) {
		s.cut([]int{1}, []int{0})
		s.clients.Commit("while the link seems up", s.nodes.All()...)
		s.awaitUnlinked([]int{0}, []int{1})
		s.clients.Commit("while the link is down", s.nodes.All()...)
	})
}

func TestSplitWithoutQuorum(t *testing.T) {
	play(t, func(t *testing.T, s scene) {
		left, right := s.nodes.All()[:s.group.N/2], s.nodes.All()[s.group.N/2:]
		s.cut(left, right)
		s.cut(right, left)
		end := time.After(*splitFor)

		// These wait in their nodes' pools, and must commit after the split.
		ctx, outcomes := t.Context(), make(chan error, s.group.N)
		for _, i := range s.nodes.All() {
			go func() {
				_, err := s.clients.Submit(ctx, i, fmt.Sprint("during the split, via node ", i), false)
				outcomes <- err
			}()
		}
		s.awaitUnlinked(left, right)
		s.awaitUnlinked(right, left)
		<-end
		if len(outcomes) > 0 {
			t.Fatalf("a transaction had an outcome without a quorum: %v", <-outcomes)
		}
		for _, i := range s.nodes.All() {
			if status, err := s.nodes.Status(i); err != nil || status.Ready {
				t.Errorf("node %d says that it is ready, or fails: %v", i, err)
			}
		}
		t.Cleanup(func() {
			for range s.group.N {
				if err := <-outcomes; err != nil {
					t.Errorf("a transaction from during the split: %v", err)
				}
			}
		})
	})
}
