package actors

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/wire"
)

var silent = slog.New(slog.DiscardHandler)

// startNodes starts the first up members of four. With three, every one is needed,
// and the fourth's instance goes through BV-broadcasts to decide 0.
func startNodes(t *testing.T, up int, change func(i int, cfg *Config)) []*Node {
	var cluster wire.Cluster
	keys := make([]wire.PrivateKey, 4)
	for i := range keys {
		keys[i] = wire.GenerateKey()
		cluster.Members = append(cluster.Members, wire.Member{Address: fmt.Sprint("127.0.0.1:", i+1), Key: keys[i].Public()})
	}
	system := actor.NewActorSystem(actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger { return silent }))
	network, nodes := wire.NewMemory(), make([]*Node, up)
	for i := range nodes {
		cfg := Config{
			Replica: replica.Config{Group: instance.Group{N: 4, Self: i}, Pipeline: 2, MaxTx: 100, BatchSize: 100, KeyHorizon: 10},
			Store:   store.NewMemory(1 << 20), Network: network, PoolSize: 1 << 20, Logger: silent,
			Link: wire.Config{Cluster: cluster, Self: i, Key: keys[i], MaxPayload: chain.MaxPayload(100)},
		}
		change(i, &cfg)
		node, err := Start(system.Root, cfg)
		if err != nil {
			t.Fatal(err)
		}
		nodes[i] = node
		t.Cleanup(func() { _ = node.Close() })
	}
	return nodes
}

// submit returns a channel that is closed when the transaction has committed.
func submit(t *testing.T, n *Node, tx string) <-chan struct{} {
	s, done := replica.NewSubmission(1, len(tx)), make(chan struct{})
	s.Add("", []byte(tx))
	s.Notify = func() { close(done) }
	if err := n.Submit(t.Context(), s, 1); err != nil {
		t.Fatal(err)
	}
	return done
}

// tap shows a test what a node sends, and lets it cut the node's sessions.
type tap struct {
	wire.Network
	wire.Endpoint
	handler wire.Handler
	onSend  func(peer int, m wire.Message) (deliver bool)
}

func (t *tap) Join(cfg wire.Config, h wire.Handler) (wire.Endpoint, error) {
	var err error
	t.handler = h
	t.Endpoint, err = t.Network.Join(cfg, h)
	return t, err
}

func (t *tap) Send(peer int, msgs []wire.Message) {
	for i, m := range msgs {
		if t.onSend(peer, m) {
			t.Endpoint.Send(peer, msgs[i:i+1])
		}
	}
}

// ballots notices a vote that differs from an earlier one in the same place.
type ballots map[string]string

func (b ballots) conflicts(m wire.Message) bool {
	if !m.Kind.IsVote() || m.Kind == wire.Est { // a member may send both estimates
		return false
	}
	place, choice := fmt.Sprint(m.Kind, m.Slot, m.Index, m.Round), fmt.Sprint(m.Bits, m.Digest)
	earlier, voted := b[place]
	b[place] = choice
	return voted && earlier != choice
}

func TestBallotsCatchAConflict(t *testing.T) {
	b, aux := ballots{}, wire.Message{Kind: wire.Aux, Round: 1, Bits: instance.OnlyOne}
	for range 2 {
		if b.conflicts(aux) {
			t.Fatal("a repeat is no conflict")
		}
	}
	if aux.Bits = instance.Both; !b.conflicts(aux) {
		t.Fatal("the conflict went unseen")
	}
}

func TestNodeDecidesThoughEachKindOfActorPanicsAtEachStep(t *testing.T) {
	for _, role := range []machine.Role{machine.RB, machine.Binary, machine.BV} {
		step := 1
		for decidesWithPanics(t, role, step) > 0 {
			step++
		}
		if t.Logf("%v: panicked at steps 1 to %d", role, step-1); step < 4 {
			t.Errorf("%v: only %d steps were reached", role, step-1)
		}
	}
}

// decidesWithPanics makes every actor of a role panic once, just after its machine
// has taken the given step, and returns how many did.
func decidesWithPanics(t *testing.T, role machine.Role, step int) int32 {
	var panics atomic.Int32
	synctest.Test(t, func(t *testing.T) {
		nodes := startNodes(t, 3, func(i int, cfg *Config) {
			var mu sync.Mutex
			steps, sent := make(map[machine.Address]int), ballots{}
			cfg.probe = func(a machine.Address) {
				mu.Lock()
				defer mu.Unlock()
				if steps[a]++; a.Role == role && steps[a] == step {
					panics.Add(1)
					panic("planted")
				}
			}
			cfg.Network = &tap{Network: cfg.Network, onSend: func(_ int, m wire.Message) bool {
				if sent.conflicts(m) {
					t.Errorf("%v at step %d: node %d contradicts itself with %+v", role, step, i, m)
				}
				return true
			}}
		})
		<-submit(t, nodes[0], "tx")
		time.Sleep(time.Minute) // of virtual time
		for i, n := range nodes {
			if st := n.Status(); st.Height != 1 || st.Head != nodes[0].Status().Head || st.Slots != 0 {
				t.Errorf("%v at step %d: node %d has %+v, %v", role, step, i, st, n.Err())
			}
		}
	})
	return panics.Load()
}

func TestMachineThatKeepsFailingStopsTheNode(t *testing.T) {
	nodes := startNodes(t, 4, func(i int, cfg *Config) {
		cfg.Replica.Valid = func([]byte) bool {
			if i == 1 {
				panic("planted")
			}
			return true
		}
	})
	<-submit(t, nodes[0], "tx")
	<-nodes[1].Done()
	if err := nodes[1].Err(); !errors.Is(err, ErrClosed) || !strings.Contains(err.Error(), "keeps failing: planted") {
		t.Errorf("got %v", err)
	}
}

func TestConnectionCutInMidHeightLosesNothing(t *testing.T) {
	for _, lost := range []wire.Kind{wire.Init, wire.Echo, wire.Ready, wire.Est, wire.Aux} {
		synctest.Test(t, func(t *testing.T) {
			var cut atomic.Bool
			var healed atomic.Bool
			reconnected := make(chan struct{})
			taps := make([]*tap, 3)
			nodes := startNodes(t, 3, func(i int, cfg *Config) {
				taps[i] = &tap{Network: cfg.Network, onSend: func(peer int, m wire.Message) bool {
					if i == 0 && peer == 1 && m.Kind == lost {
						cut.Store(true)
					}
					if healed.Load() {
						<-reconnected
					}
					return i+peer != 1 || !cut.Load() || healed.Load()
				}}
				cfg.Network = taps[i]
			})
			done := submit(t, nodes[0], "tx")
			select {
			case <-done:
				t.Logf("node 0 committed though the link broke at %v", lost)
			case <-time.After(time.Minute):
			}
			if nodes[1].Status().Height != 0 {
				t.Fatalf("the cut at %v did not hold node 1 up", lost)
			}
			healed.Store(true)
			// Neither end may hear the other before its own new session has begun.
			for i := range 2 {
				taps[i].handler.Down(1-i, errors.New("cut"))
			}
			for i := range 2 {
				taps[i].handler.Up(1 - i)
			}
			close(reconnected)
			<-done
			if err := nodes[1].AwaitHeight(t.Context(), 1); err != nil {
				t.Fatal(err)
			}
		})
	}
}
