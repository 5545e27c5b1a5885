package process

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/test/harness"
)

const (
	smallRetain = 128 << 10
	// Snapshots come the more often, the smaller the state.
	smallState, largeState = 3 * snapshot.ChunkSize, 24 * snapshot.ChunkSize
)

func restartToPrune(c *harness.Processes, state int64) {
	c.Kill(c.All...)
	for i := range c.Pruning {
		c.Pruning[i] = harness.Pruning{Retain: smallRetain, State: state}
	}
	c.Start(c.All...)
}

func padded(name string, number int) string {
	return fmt.Sprint(name, " ", number, strings.Repeat(".", smallRetain/4))
}

// growUntilPruned ends with a restart, or the nodes would serve the first block from memory.
func growUntilPruned(c *harness.Processes) {
	count := 0
	for _, i := range c.All {
		c.AwaitStatus(i, "the first block is pruned", func(s dbft.Status) bool {
			if count++; s.FirstHeight == 1 {
				c.Commit(padded("growth", count), 0)
			}
			return s.FirstHeight > 1
		})
	}
	c.Kill(c.All...)
	c.Start(c.All...)
}

// killInTransfer wipes a node, lets it rejoin, and kills it with two chunks of the application's state on its disk.
func killInTransfer(c *harness.Processes, i int) (fetched dbft.Transfer) {
	const pieces = 3 + 2 + 2 // the log's part, the manifest of the application's, and the chunks
	usual := c.Pruning[i]
	c.Kill(i)
	c.Wipe(i)
	c.Pruning[i].Stalls, c.Pruning[i].Pieces = true, pieces
	c.Rejoin(i)
	c.AwaitStatus(i, "a part of the state is on the disk", func(s dbft.Status) bool {
		if s.Transfer != nil {
			fetched = *s.Transfer
		}
		return fetched.Received > 2*snapshot.ChunkSize && testbed.DiskUsage(filepath.Join(c.Dirs[i], "snapshots")) > int64(fetched.Received)
	})
	c.Kill(i)
	c.Pruning[i] = usual
	return fetched
}

func TestTransferGoesOnAfterAKill(t *testing.T) {
	c := startProcesses(t)
	restartToPrune(c, smallState)
	growUntilPruned(c)
	before := killInTransfer(c, 3)

	// Newer snapshots are no reason to start over.
	count := 0
	c.AwaitStatus(0, "there is a newer snapshot", func(s dbft.Status) bool {
		count++
		c.Commit(padded("meanwhile", count), 0)
		return s.SnapshotHeight > before.Height
	})

	// It can fetch nothing, so what it has is from its disk.
	c.Pruning[3].Stalls = true
	c.Start(3)
	c.AwaitStatus(3, "the transfer is where it was", func(s dbft.Status) bool {
		if s.Transfer != nil && s.Transfer.Height != before.Height {
			t.Fatalf("it had %+v, and starts over with %+v", before, *s.Transfer)
		}
		return s.Transfer != nil && s.Transfer.Received >= snapshot.ChunkSize
	})
	c.Kill(3)
	c.Pruning[3].Stalls = false
	c.Start(3)
	c.Finish()
}
