package dbft_test

import (
	"fmt"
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
