package dbft_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

// singleAgreement makes a member's call for a slot, and describes the result.
type singleAgreement func(ctx context.Context, node *dbft.Node, member int, slot uint64) (string, error)

func described[T any](result T, err error) (string, error) { return fmt.Sprint(result), err }

var singleAgreements = map[string]singleAgreement{
	"Propose": func(ctx context.Context, node *dbft.Node, member int, slot uint64) (string, error) {
		return described(node.Propose(ctx, slot, []byte{byte(member)}))
	},
	"ProposeFirst": func(ctx context.Context, node *dbft.Node, member int, slot uint64) (string, error) {
		return described(node.ProposeFirst(ctx, slot, []byte{byte(member)}))
	},
	"ProposeBit": func(ctx context.Context, node *dbft.Node, member int, slot uint64) (string, error) {
		return described(node.ProposeBit(ctx, slot, (member+int(slot))%2 == 0))
	},
	"Broadcast": func(ctx context.Context, node *dbft.Node, member int, slot uint64) (string, error) {
		return described(node.Broadcast(ctx, slot, 3, []byte{byte(member), byte(slot)}))
	},
}

// slotResults holds the members to one result for each slot.
type slotResults struct {
	mu      sync.Mutex
	results map[uint64]string
	counts  map[int]int // by member
}

// run has a member call slot after slot, until the context ends or its node stops.
func (s *slotResults) run(ctx context.Context, call singleAgreement, node *dbft.Node, member int) error {
	for slot := uint64(0); ; slot++ {
		switch result, err := call(ctx, node, member, slot); {
		case ctx.Err() != nil, errors.Is(err, dbft.ErrClosed):
			return nil
		case errors.Is(err, dbft.ErrSlotRetired):
		case err != nil:
			return err
		case !s.add(member, slot, result):
			return fmt.Errorf("slot %d has a second result at node %d: %s", slot, member, result)
		}
	}
}

func (s *slotResults) add(member int, slot uint64, result string) (agrees bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	first, isKnown := s.results[slot]
	s.results[slot] = result
	s.counts[member]++
	return !isKnown || first == result
}

func (s *slotResults) count(member int) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counts[member]
}

func TestSingleAgreementsRunAcrossChanges(t *testing.T) {
	for name, call := range singleAgreements {
		t.Run(name, func(t *testing.T) {
			inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
				random := rand.New(rand.NewPCG(harness.Seed(t), 0))
				s := slotResults{results: make(map[uint64]string), counts: make(map[int]int)}
				ctx, stop := context.WithCancel(t.Context())
				var callers sync.WaitGroup
				defer callers.Wait()
				defer stop()
				begin := func(i int) {
					node := c.Nodes[i]
					callers.Go(func() {
						if err := s.run(ctx, call, node, i); err != nil {
							t.Error(err)
						}
					})
				}
				goOn := func() {
					for _, i := range c.Running() {
						had := s.count(i)
						c.Await(fmt.Sprint("node ", i, " gets results"), func() bool { return s.count(i) > had })
					}
					time.Sleep(time.Duration(random.IntN(100)) * time.Millisecond)
				}
				for i := range 4 {
					begin(i)
				}
				for _, change := range []func(){func() { begin(c.Replace(0)) }, func() { begin(c.Add()) }, func() { c.Remove(1) }, func() { c.Stop(2) }} {
					goOn()
					change()
				}
				goOn()
			}, delayed, inMemory)
		})
	}
}

func TestBroadcastNamesItsSenderByNumber(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		ctx, newcomer := patient(t), c.Replace(0)
		values := harness.AtOnce(t, c.Running(), func(_, i int) (string, error) {
			return described(c.Nodes[i].Broadcast(ctx, 0, newcomer, []byte{byte(i)}))
		})
		if !allEqual(values, "[4]") {
			t.Error(values)
		}
		_, err := c.Nodes[1].Broadcast(ctx, 1, 0, nil)
		wantError(t, err, dbft.ErrInvalid, "no current member")
	}, inMemory)
}
