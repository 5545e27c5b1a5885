package reads_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// register holds the last transaction.
type register struct {
	node  *dbft.Node
	value atomic.Pointer[string]
	slow  atomic.Int64
}

func (*register) Applied() uint64 { return 0 }

func (r *register) Apply(b *dbft.Block) error {
	time.Sleep(time.Duration(r.slow.Load()))
	for _, tx := range b.Txs {
		r.value.Store(new(string(tx)))
	}
	return nil
}

// A write has its value as input, and a read as output.
var registerModel = porcupine.Model{
	Init: func() any { return "" },
	Step: func(state, input, output any) (bool, any) {
		if input != nil {
			return true, input
		}
		return state == output, state
	},
}

// trial is clients of a register, while its correct members suffer one fault after another.
type trial struct {
	*cluster
	registers  []atomic.Pointer[register]
	beforeRead func(*dbft.Node, context.Context) (uint64, error)
	losesDisks bool

	ticks   atomic.Int64
	mu      sync.Mutex
	history []porcupine.Operation
	reads   int
}

func (tr *trial) restart(i int) {
	r := new(register)
	r.value.Store(new(""))
	r.node = tr.start(i, r)
	tr.registers[i].Store(r)
}

func (tr *trial) pick(rng *rand.Rand) int { return tr.Faulty + rng.IntN(len(tr.registers)-tr.Faulty) }

func (tr *trial) operate(r *register, written string) {
	op, ctx := porcupine.Operation{Call: tr.ticks.Add(1)}, tr.within(3*time.Second)
	var err error
	if written != "" {
		op.Input = written
		_, err = r.node.Submit(ctx, []byte(written))
	} else if _, err = tr.beforeRead(r.node, ctx); err != nil {
		return
	} else {
		op.Output = *r.value.Load()
	}
	if op.Return = tr.ticks.Add(1); err != nil {
		op.Return = math.MaxInt64 // it may commit at any later time
	}
	tr.mu.Lock()
	defer tr.mu.Unlock()
	if tr.history = append(tr.history, op); written == "" {
		tr.reads++
	}
}

func (tr *trial) disturb(rng *rand.Rand) {
	i, d := tr.pick(rng), time.Duration(rng.IntN(400))*time.Millisecond
	switch rng.IntN(6) {
	case 0:
		tr.isolate(i, d)
	case 1, 2:
		tr.cut(i, tr.pick(rng), d)
	case 3:
		tr.members[i].lag.Store(int64(d / 20))
	case 4:
		tr.registers[i].Load().slow.Store(int64(d / 20))
	case 5:
		if tr.losesDisks && i == 0 {
			tr.Stop(i)
			harness.Must(tr.t, os.RemoveAll(tr.Configs[i].Dir))
			tr.Configs[i].Rejoin = true
		}
		tr.restart(i)
	}
}

// isLinearizable runs the trial.
func (tr *trial) isLinearizable() bool {
	tr.makeDurable()
	tr.registers = make([]atomic.Pointer[register], len(tr.Nodes))
	for i := range tr.Nodes {
		tr.restart(i)
	}
	seed, running := harness.Seed(tr.t), tr.within(12*time.Second/time.Duration(len(tr.Nodes)))
	var clients sync.WaitGroup
	for client := range 8 {
		rng := rand.New(rand.NewPCG(seed, uint64(client+1)))
		clients.Go(func() {
			for count := 0; running.Err() == nil; count++ {
				written := ""
				if client < 2 {
					written = fmt.Sprint(client, "/", count)
					time.Sleep(time.Duration(rng.IntN(100)) * time.Millisecond)
				}
				tr.operate(tr.registers[tr.pick(rng)].Load(), written)
				time.Sleep(time.Duration(1+rng.IntN(20)) * time.Millisecond)
			}
		})
	}
	for rng := rand.New(rand.NewPCG(seed, 0)); running.Err() == nil; time.Sleep(200 * time.Millisecond) {
		tr.disturb(rng)
	}
	clients.Wait()
	for _, node := range tr.Correct() {
		_, err := node.Barrier(harness.Patient(tr.t))
		harness.Must(tr.t, err)
	}
	if tr.t.Logf("%d reads among %d operations", tr.reads, len(tr.history)); tr.reads == 0 {
		tr.t.Error("nothing was read")
	}
	return porcupine.CheckOperations(registerModel, tr.history)
}

func claimReach(height uint64) func(*wire.Message) {
	return func(m *wire.Message) {
		if m.Kind == message.Reach {
			*m = message.ReachOf(m.Slot.Number, height)
		}
	}
}

func TestReadsAfterABarrierAreLinearizable(t *testing.T) {
	for name, test := range map[string]struct {
		testbed.Config
		lie func(*wire.Message)
	}{
		"lost disks":   {testbed.Config{N: 4}, nil},
		"low answers":  {testbed.Config{N: 4, Faulty: 1, Behavior: "equivocate"}, claimReach(0)},
		"high answers": {testbed.Config{N: 4, Faulty: 1, Behavior: "flip"}, claimReach(1 << 40)},
		"two liars":    {testbed.Config{N: 7, Faulty: 2, Behavior: "withhold"}, claimReach(0)},
	} {
		t.Run(name, func(t *testing.T) {
			test.Delay = 2 * time.Millisecond
			inCluster(t, test.Config, func(c *cluster) {
				c.lie = test.lie
				if tr := (&trial{cluster: c, beforeRead: (*dbft.Node).Barrier, losesDisks: test.Faulty == 0}); !tr.isLinearizable() {
					c.t.Error("the history is not linearizable")
				}
			})
		})
	}
}

func TestReadsWithoutABarrierAreNot(t *testing.T) {
	inCluster(t, testbed.Config{N: 4, Delay: 2 * time.Millisecond}, func(c *cluster) {
		skip := func(*dbft.Node, context.Context) (uint64, error) { return 0, nil }
		if tr := (&trial{cluster: c, beforeRead: skip}); tr.isLinearizable() {
			c.t.Error("the checker finds no stale read")
		}
	})
}

func TestConcurrentBarriersShareARoundTripAndMakeNoBlock(t *testing.T) {
	const delay = 50 * time.Millisecond
	inCluster(t, testbed.Config{N: 4, Delay: delay}, func(c *cluster) {
		c.lie = claimReach(2)
		c.startAll(noApp)
		height := c.Commit(2, "tx").Height
		time.Sleep(time.Second)
		node, began := c.Nodes[1], time.Now()
		sent := node.Status().Members[2].Link.MessagesSent
		heights := harness.AtOnce(c.t, harness.Range(0, 1000), func(int, int) (uint64, error) { return node.Barrier(harness.Patient(c.t)) })
		took := time.Since(began)
		time.Sleep(time.Second)
		st := node.Status()
		if sent = st.Members[2].Link.MessagesSent - sent; took > 5*delay || sent > 2 || st.Height != height || heights[0] != height {
			c.t.Errorf("the barriers took %v and %d messages, gave height %d, and the chain went from %d to %d", took, sent, heights[0], height, st.Height)
		}
	})
}

func TestBarrierWithoutAQuorumSaysSoAndPassesLater(t *testing.T) {
	inCluster(t, testbed.Config{N: 4}, func(c *cluster) {
		node := c.start(0, nil)
		c.start(1, nil)
		if _, err := node.Barrier(c.within(time.Second)); !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "no quorum") {
			c.t.Errorf("got %v", err)
		}
		c.start(2, nil)
		_, err := node.Barrier(harness.Patient(c.t))
		harness.Must(c.t, err)
		c.Stop(0)
		if _, err := node.Barrier(c.t.Context()); !errors.Is(err, dbft.ErrClosed) {
			c.t.Errorf("got %v from a closed node", err)
		}
	})
}

func TestBarrierAtALoneNodeWaitsForItsApplication(t *testing.T) {
	inCluster(t, testbed.Config{N: 1}, func(c *cluster) {
		app, open := harness.Gate(c.t)
		node := c.start(0, app)
		_, err := node.Enqueue(c.t.Context(), dbft.Tx{Data: []byte("tx")})
		harness.Must(c.t, err)
		c.AwaitStatus(0, "it has a block", func(st dbft.Status) bool { return st.Height == 1 })
		if _, err := node.Barrier(c.within(time.Second)); !errors.Is(err, context.DeadlineExceeded) {
			c.t.Errorf("got %v", err)
		}
		open()
		if height, err := node.Barrier(harness.Patient(c.t)); height != 1 {
			c.t.Errorf("got %d, %v", height, err)
		}
	})
}
