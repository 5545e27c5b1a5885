package dbft_test

import (
	"fmt"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

const isAhead = "the application is ahead of the chain"

func appAt(height uint64) dbft.App {
	return harness.App{From: height, Do: func(*dbft.Block) error { return nil }}
}

// startAhead starts a new cluster, whose member 0 has an application with blocks of another.
func startAhead(t *testing.T, n int, applied uint64) (*harness.Cluster, *dbft.Node) {
	c := harness.New(t, testbed.Config{N: n, Network: testbed.Memory}, testbed.Hooks{}).Start(harness.Range(1, n)...)
	cfg := c.Configs[0]
	cfg.App = appAt(applied)
	return c, mustStartNode(t, cfg)
}

func TestLoneNodeRefusesAnApplicationThatIsAhead(t *testing.T) {
	cfg := loneConfig(t)
	cfg.App = appAt(1)
	_, err := dbft.Start(t.Context(), cfg)
	wantError(t, err, dbft.ErrConfig, isAhead)
}

func TestNewBlockThatTheApplicationClaimsGivesNoReceipt(t *testing.T) {
	for _, n := range []int{2, 4, 7} {
		for _, applied := range []uint64{1, 100} {
			synctest.Test(t, func(t *testing.T) {
				_, node := startAhead(t, n, applied)
				_, err := node.Submit(patient(t), []byte("tx"))
				wantError(t, err, dbft.ErrClosed, fmt.Sprint(isAhead, ": it has applied height ", applied))
			})
		}
	}
}

func TestOthersNewBlocksAreNotSkipped(t *testing.T) {
	for applied, rest := range map[uint64]time.Duration{1: 3 * time.Second, 20: 0} {
		synctest.Test(t, func(t *testing.T) {
			c, node := startAhead(t, 4, applied)
			time.Sleep(rest)
			for range applied {
				c.Commit(1, "tx")
				time.Sleep(50 * time.Millisecond)
			}
			wantError(t, node.Err(), dbft.ErrClosed, isAhead)
		})
	}
}

func TestApplicationMayBeAheadOfANodeThatCatchesUp(t *testing.T) {
	for _, rejoin := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			c := harness.New(t, testbed.Config{N: 7, Network: testbed.Memory}, testbed.Hooks{}, func(i int, cfg *dbft.Config) {
				if i == 0 { // it seems to be at height 0
					cfg.Network = harness.Interceptor{Network: cfg.Network, OnSend: func(peer int, m wire.Message) (drop bool) {
						return peer == 6 && m.Slot.Number > 0
					}}
				}
			}).Start(harness.Range(0, 6)...)
			var last dbft.Receipt
			for range 12 {
				last = c.Commit(1, "before")
			}
			cfg := c.Configs[6]
			cfg.App, cfg.Rejoin = appAt(last.Height), rejoin
			node := mustStartNode(t, cfg)
			time.Sleep(10 * time.Second)
			_, err := node.Submit(patient(t), []byte("after"))
			must(t, err)
			wantWell(t, node)
		})
	}
}

// As after a restore from a copy that is a few blocks short, with clients that are waiting.
func TestApplicationThatIsALittleAheadOfABusyClusterSkipsNothing(t *testing.T) {
	for _, applied := range []uint64{1, 3, 8} {
		synctest.Test(t, func(t *testing.T) {
			c, node := startAhead(t, 4, applied)
			if time.Sleep(time.Second); node.Status().Ready {
				t.Error("the node is ready")
			}
			c.Commit(1, "tx")
			time.Sleep(time.Second)
			wantError(t, node.Err(), dbft.ErrClosed, isAhead)
		})
	}
}

// The member that rejoins, one that is late and a liar are a quorum at height 0.
func TestLiarCannotMakeAnApplicationSeemAhead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := harness.New(t, testbed.Config{N: 4, Network: testbed.Memory}, testbed.Hooks{}, harness.Durable(t)).Start(0, 1, 3)
		c.Faulty = 1
		var last dbft.Receipt
		for range 12 {
			last = c.Commit(1, "before")
		}
		c.Stop(0, 1, 3)
		blank := c.Configs[0]
		blank.Dir = ""
		liar := mustStartNode(t, blank)
		cfg := c.Configs[3]
		cfg.Dir, cfg.Rejoin, cfg.App = t.TempDir(), true, appAt(last.Height)
		node := mustStartNode(t, cfg)
		c.Start(2)
		time.Sleep(5 * time.Second)
		must(t, liar.Close())
		c.Start(0, 1)
		time.Sleep(10 * time.Second)
		_, err := node.Submit(patient(t), []byte("after"))
		must(t, err)
		wantWell(t, node)
	})
}

func TestApplicationMayBeAheadOfAFolderThatIsPutBack(t *testing.T) {
	for _, blocks := range []int{1, 3, 20} {
		synctest.Test(t, func(t *testing.T) {
			c := harness.StartInMemory(t, 4, harness.Durable(t))
			c.Commit(3, "same")
			c.Stop(3)
			backup := t.TempDir()
			must(t, os.CopyFS(backup, os.DirFS(c.Configs[3].Dir)))
			c.Start(3)
			var last dbft.Receipt
			for range blocks {
				last = c.Commit(3, "same")
			}
			time.Sleep(time.Second)
			c.Stop(3)
			cfg := c.Configs[3]
			cfg.Dir, cfg.App = backup, appAt(last.Height)
			node := mustStartNode(t, cfg)
			receipt, err := node.Submit(patient(t), []byte("same"))
			if must(t, err); receipt.Height <= last.Height {
				t.Errorf("the receipt %+v is that of an earlier transaction", receipt)
			}
			wantWell(t, node)
		})
	}
}
