package dbft_test

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// forgetful is a cluster without data folders, whose chain has outgrown its History. The
// audit needs every block, so for a node that has rejoined the receipts of retries stand in for it.
type forgetful struct {
	*harness.Cluster
	t        *testing.T
	keyed    []dbft.Tx
	receipts []dbft.Receipt
}

func startForgetful(t *testing.T, n, pipeline int) *forgetful {
	small := func(_ int, cfg *dbft.Config) { cfg.History, cfg.Pipeline = 1<<20, pipeline }
	c := &forgetful{Cluster: harness.StartInMemory(t, n, small), t: t}
	for i := range 10_000 { // more than one chunk of a snapshot holds
		c.keyed = append(c.keyed, dbft.Tx{Key: fmt.Sprint("key", i), Data: []byte("keyed")})
	}
	c.receipts = c.CommitAll(n-1, c.keyed...)
	c.outgrow(n - 1)
	return c
}

func (c *forgetful) outgrow(through int) {
	for i := range 24 { // and the blocks that any node caches
		c.Commit(through, fmt.Sprint(i, strings.Repeat(".", 900<<10)))
	}
}

// rejoin restarts a member with nothing, not even the harness's application.
func (c *forgetful) rejoin(i int, app dbft.App) {
	c.Stop(i)
	cfg := c.Configs[i]
	cfg.Rejoin, cfg.App = true, app
	c.Nodes[i] = mustStartNode(c.t, cfg)
}

func (c *forgetful) expectKeysKnown(i int) {
	c.t.Helper()
	c.AwaitStatus(i, "it is ready", func(st dbft.Status) bool { return st.Ready && len(st.Alarms) == 0 })
	if !slices.Equal(c.CommitAll(i, c.keyed...), c.receipts) {
		c.t.Errorf("retries through node %d have other receipts than the first", i)
	}
}

func TestNodesWithoutADirAreRestartedOneByOneBeyondTheirHistory(t *testing.T) {
	for _, pipeline := range []int{4, 20} { // the second is more than the blocks that are kept
		t.Run(fmt.Sprint("pipeline=", pipeline), func(t *testing.T) {
			harness.AtEachSize(t, func(t *testing.T, n int) {
				synctest.Test(t, func(t *testing.T) {
					c := startForgetful(t, n, pipeline)
					for i := range n {
						c.rejoin(i, nil)
						c.expectKeysKnown(i)
					}
					if _, err := c.Nodes[0].Block(1); !errors.Is(err, dbft.ErrNoBlock) {
						t.Errorf("block 1: %v, want ErrNoBlock", err)
					}
				})
			})
		})
	}
}

func TestNodeWithADirRejoinsPeersWithoutOneAndKeepsItsOldBlocksAside(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, dir := startForgetful(t, 4, 4), t.TempDir()
		c.Configs[0].Dir = dir
		c.rejoin(0, nil)
		c.expectKeysKnown(0)
		if _, err := store.OpenReader(filepath.Join(dir, "aside-1")); !errors.Is(err, store.ErrNoData) {
			t.Errorf("a node without blocks has put some aside: %v", err)
		}

		before := c.Commit(0, "before the second jump")
		c.Stop(0)
		c.outgrow(1)
		c.rejoin(0, nil)
		c.expectKeysKnown(0)
		c.rejoin(0, nil) // from its own snapshot
		c.expectKeysKnown(0)
		aside, err := store.OpenReader(filepath.Join(dir, "aside-1"))
		must(t, err)
		kept, err := aside.Block(before.Height)
		if must(t, err); dbft.Hash(kept.Hash) != before.BlockHash || c.Nodes[0].Status().FirstHeight <= before.Height {
			t.Errorf("block %v is aside, and the status is %+v", kept.Hash, c.Nodes[0].Status())
		}
	})
}

func TestLiarsDoNotMisleadOrStallASnapshotsTransfer(t *testing.T) {
	forged := []byte(strings.Repeat("x", 64))
	for name, lie := range map[string]func(m *wire.Message){
		"silent":   func(m *wire.Message) { m.Slot.Number = 0 },
		"forging":  func(m *wire.Message) { m.Payload, m.Digest = forged, instance.Sum(forged) },
		"no chunk": func(m *wire.Message) { m.Slot.Number *= uint64(1 - min(len(m.Payload)>>10, 1)) },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := startForgetful(t, 7, 4)
				c.Stop(6)
				c.Configs[6].Network = harness.Interceptor{Network: c.Configs[6].Network, OnReceive: func(peer int, msgs []wire.Message) {
					for i := range msgs {
						if msgs[i].Kind == message.Snapshot && peer < 2 {
							lie(&msgs[i])
						} else if msgs[i].Kind == message.Snapshot {
							time.Sleep(10 * time.Millisecond) // the liars are first
						}
					}
				}}
				c.rejoin(6, nil)
				c.expectKeysKnown(6)
			})
		})
	}
}

func TestApplicationThatLacksDroppedBlocksGetsNoneButItsNodeVotes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := startForgetful(t, 4, 4)
		c.rejoin(0, harness.App{Do: func(b *dbft.Block) error { return fmt.Errorf("got block %d first", b.Height) }})
		c.AwaitStatus(0, "it has rejoined", func(st dbft.Status) bool { return st.Height > 0 && !st.CatchingUp })
		c.Stop(1)
		c.Commit(2, "needs its votes")
		if st := c.Nodes[0].Status(); st.Ready || len(st.Alarms) != 1 || st.Alarms[0].Kind != "app-cut-off" {
			t.Errorf("the status is %+v", st)
		}
		_, err := c.Nodes[0].Submit(patient(t), []byte("tx"))
		wantError(t, err, dbft.ErrNoBlock, "application")
	})
}

func TestApplicationThatHasTheDroppedBlocksGoesOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := startForgetful(t, 4, 4)
		var applied atomic.Uint64
		applied.Store(c.Commit(0, "last").Height)
		c.rejoin(0, harness.App{From: applied.Load(), Do: func(b *dbft.Block) error {
			if applied.Add(1) != b.Height {
				return fmt.Errorf("block %d is out of turn", b.Height)
			}
			return nil
		}})
		c.expectKeysKnown(0)
	})
}
