package dbft_test

import (
	"io"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft/internal/test/harness"
)

func TestLaggardGetsANewSnapshotIfItsPeersShareNoneAndWaitForIt(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var fails atomic.Bool
		c := startPruning(t, 4, withTally(func(a *harness.Tally) {
			a.BeforeWrite = func(io.Writer) error {
				if fails.Load() {
					return harness.ErrPlanted
				}
				return nil
			}
		}, 2))
		c.Stop(3)
		c.moveOn()
		fails.Store(true) // members with few snapshots would take one unasked
		c.grow()
		c.Commit(0, "small, so that no snapshot is due")
		c.txs++
		time.Sleep(time.Second)
		c.Stop(1)
		paths, _ := filepath.Glob(filepath.Join(c.Configs[1].Dir, "*", "*-app-*"))
		for _, path := range paths {
			must(t, os.Remove(path))
		}
		c.Start(1)
		c.Stop(2)
		c.Start(3)
		c.wantInStep(3)
	})
}
