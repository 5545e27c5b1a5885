package actors_test

import (
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft/actors"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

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
		c := startNodes(t, 3, func(i int, cfg *actors.Config) {
			var mu sync.Mutex
			var sent harness.Votes
			steps := make(map[machine.Address]int)
			cfg.SetProbe(func(a machine.Address) {
				mu.Lock()
				defer mu.Unlock()
				if steps[a]++; a.Role == role && steps[a] == step {
					panics.Add(1)
					panic("planted")
				}
			})
			cfg.Network = harness.Interceptor{Network: cfg.Network, OnSend: func(_ int, m wire.Message) (drop bool) {
				if vote, ok := harness.VoteOf(m); ok {
					if err := sent.Add(vote); err != nil {
						t.Errorf("%v at step %d: node %d: %v", role, step, i, err)
					}
				}
				return false
			}}
		})
		<-c.submit(0, []byte("tx"))
		time.Sleep(time.Minute) // of virtual time
		for i, n := range c.nodes[:3] {
			if st := n.Status(); st.Height != 1 || st.Head != c.nodes[0].Status().Head || st.Slots != 0 {
				t.Errorf("%v at step %d: node %d has %+v, %v", role, step, i, st, n.Err())
			}
		}
	})
	return panics.Load()
}

func TestMachineThatKeepsFailingStopsTheNode(t *testing.T) {
	c := startNodes(t, 4, func(i int, cfg *actors.Config) {
		if i == 1 {
			cfg.SetProbe(func(machine.Address) { panic("planted") })
		}
	})
	<-c.submit(0, []byte("tx"))
	<-c.nodes[1].Done()
	if err := c.nodes[1].Err(); !errors.Is(err, actors.ErrClosed) || !strings.Contains(err.Error(), "keeps failing: the machine panicked: planted") {
		t.Errorf("got %v", err)
	}
}

func TestConnectionCutInMidHeightLosesNothing(t *testing.T) {
	for _, lost := range []wire.Kind{wire.Init, wire.Echo, wire.Ready, wire.Est, wire.Aux} {
		synctest.Test(t, func(t *testing.T) {
			var cut, healed atomic.Bool
			reconnected := make(chan struct{})
			var handlers [3]wire.Handler
			c := startNodes(t, 3, func(i int, cfg *actors.Config) {
				cfg.Network = harness.Interceptor{Network: cfg.Network, OnJoin: func(h wire.Handler) { handlers[i] = h }, OnSend: func(peer int, m wire.Message) (drop bool) {
					if i == 0 && peer == 1 && m.Kind == lost {
						cut.Store(true)
					}
					if healed.Load() {
						<-reconnected
					}
					return i+peer == 1 && cut.Load() && !healed.Load()
				}}
			})
			done := c.submit(0, []byte("tx"))
			time.Sleep(time.Minute) // of virtual time
			if c.nodes[1].Status().Height != 0 {
				t.Fatalf("the cut at %v did not hold node 1 up", lost)
			}
			healed.Store(true)
			// Neither end may hear the other before its own new session has begun.
			for i := range 2 {
				handlers[i].Down(1-i, errors.New("cut"))
			}
			for i := range 2 {
				handlers[i].Up(1 - i)
			}
			close(reconnected)
			<-done
			must(t, c.nodes[1].AwaitHeight(t.Context(), 1))
		})
	}
}
