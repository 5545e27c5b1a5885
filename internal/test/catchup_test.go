package test

import (
	"maps"
	"slices"
	"sync"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// farBehind is well beyond the heights whose votes the others keep.
const farBehind = 5 * dbft.DefaultPipeline

// leaveBehind waits until the other members are further ahead of the last one than any
// vote of theirs could bring it.
func (c *cluster) leaveBehind() (height uint64) {
	laggard := len(c.Nodes) - 1
	height = c.Applied(laggard-1) + farBehind
	for i := range laggard {
		c.AwaitStatus(i, "the chain grows", func(st dbft.Status) bool { return st.Height >= height })
	}
	return height
}

// restartLaggard restarts the last member. The result tells which peers it has asked
// for each block, in order.
func (c *cluster) restartLaggard() (asked func() map[uint64][]int) {
	var mu sync.Mutex
	peers := make(map[uint64][]int)
	c.Restart(len(c.Nodes)-1, func(cfg *dbft.Config) {
		cfg.Network = harness.Interceptor{Network: cfg.Network, OnSend: func(peer int, m wire.Message) (drop bool) {
			mu.Lock()
			defer mu.Unlock()
			if m.Kind == wire.GetBlock {
				peers[m.Slot.Number] = append(peers[m.Slot.Number], peer)
			}
			return false
		}}
	})
	return func() map[uint64][]int {
		mu.Lock()
		defer mu.Unlock()
		return maps.Clone(peers)
	}
}

// corrupt restarts the first members of a correct cluster with a behaviour.
func (c *cluster) corrupt(liars int, b faulty.Behavior) {
	c.Stop(c.all[:liars]...)
	c.Faulty = liars
	network := faulty.Wrap(c.Configs[0].Network, faulty.New(faulty.Config{Members: faulty.First(len(c.all), liars, b), Seed: harness.Seed(c.t)}))
	for i := range liars {
		c.Restart(i, func(cfg *dbft.Config) { cfg.Network = network })
	}
}

func TestLiarsDoNotStallCatchUp(t *testing.T) {
	for _, b := range []faulty.Behavior{faulty.FalseHeight, faulty.WrongBlocks, faulty.SlowBlocks} {
		t.Run(string(b), func(t *testing.T) {
			harness.InParallelAtEachSize(t, func(t *testing.T, n int) { catchUpAmongLiars(t, n, b) })
		})
	}
}

func catchUpAmongLiars(t *testing.T, n int, b faulty.Behavior) {
	liars, laggard := instance.Group{N: n}.T(), n-1
	c := start(t, testbed.Config{N: n}, harness.Durable(t))
	c.submit(lightLoad, liars)
	c.Stop(laggard)
	height := c.leaveBehind()
	c.clients[liars].stopping.Store(true)
	c.Await("the last receipt has come", c.clients[liars].stopped.Load)

	// As few correct members stay as can vouch for a block, so the liars cannot be passed over.
	staying := liars + 1
	if b == faulty.FalseHeight {
		staying += liars
	}
	c.Stop(c.all[staying:]...)
	c.corrupt(liars, b)
	asked := c.restartLaggard()
	c.Await("the laggard catches up", func() bool { return c.Applied(laggard) >= height })

	turnedAway := func(peers []int) bool { return peers[0] < liars && slices.Contains(peers, liars) }
	if b == faulty.FalseHeight {
		c.AwaitStatus(laggard, "the laggard disbelieves a claim", func(st dbft.Status) bool { return st.Members[0].Height > st.Height && !st.CatchingUp })
	} else if !slices.ContainsFunc(slices.Collect(maps.Values(asked())), turnedAway) {
		t.Error("no block was asked of a liar and then of the correct member")
	}
	if b == faulty.WrongBlocks && c.blamed(replica.WrongBlock) == 0 {
		t.Error("no wrong block was counted")
	}

	c.Start(c.all[staying:laggard]...)
	c.submit(lightLoad, laggard)
	c.awaitCommits(3, laggard)
	c.finish(laggard)
}

// commitOnce has a member commit a transaction, which all correct nodes must apply.
func (c *cluster) commitOnce(member int) {
	c.submit(lightLoad, member)
	c.awaitCommits(1, member)
	c.finish(member)
}

// The audit refuses a block that comes twice or out of turn, across restarts too.
func TestCatchUpRacingWithConsensusDeliversEachBlockOnce(t *testing.T) {
	harness.AtEachSize(t, func(t *testing.T, n int) {
		t.Parallel()
		c, laggard := start(t, testbed.Config{N: n}, harness.Durable(t)), n-1
		c.submit(load{calls: 8, txs: 4, size: 256}, c.all[:laggard]...)
		for range 3 {
			c.Stop(laggard)
			c.leaveBehind()
			asked := c.restartLaggard()
			if c.commitOnce(laggard); len(asked()) == 0 {
				t.Error("the laggard fetched no block")
			}
		}
		c.finish(c.all[:laggard]...)
	})
}

// Node 3 falls behind, by a stop and then by not hearing while its links stay up. The
// pools of the others are always full.
func TestCatchUpWhileTheOthersAreAtFullLoad(t *testing.T) {
	var deaf sync.RWMutex
	c := start(t, testbed.Config{N: 4}, harness.Durable(t), func(i int, cfg *dbft.Config) {
		// Small pools make small blocks, and so many heights for little disk.
		if cfg.MaxTxSize, cfg.PoolSize = 1<<10, 256<<10; i == 3 {
			cfg.Network = harness.Interceptor{Network: cfg.Network, OnReceive: func(int, []wire.Message) {
				deaf.RLock()
				defer deaf.RUnlock()
			}}
		}
	})
	c.submit(fullLoad, 0, 1, 2)
	c.commitOnce(3)
	c.Stop(3)
	c.leaveBehind()
	c.Start(3)
	c.commitOnce(3)
	for range harness.Scaled(2, 1) {
		func() {
			deaf.Lock()
			defer deaf.Unlock()
			c.leaveBehind()
		}()
		c.commitOnce(3)
	}
	c.finish(0, 1, 2)
}
