package dbft_test

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"
)

func TestIdleNodeReplacesTheSnapshotsThatItStartsFrom(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := startPruning(t, 1)
		c.outgrow(c.first.Height, 0)
		time.Sleep(time.Minute)
		paths, _ := filepath.Glob(filepath.Join(c.Configs[0].Dir, "*", "*-log-*"))
		for _, path := range paths {
			must(t, os.Truncate(path, 100))
		}
		time.Sleep(10 * time.Minute) // for the scrub
		c.Restart(0)
		c.wantInStep(0)
	})
}
