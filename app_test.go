package dbft_test

import (
	"errors"
	"slices"
	"sync"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

// The audit fails a node that gives its application any block but the next.
func TestApplicationGetsEachLaterBlockOnce(t *testing.T) {
	c := harness.Start(t, 4, harness.Durable(t))
	restart := func(from uint64, commits int, options ...func(*dbft.Config)) {
		t.Helper()
		var applied sync.Map
		app := harness.App{From: from, Do: func(b *dbft.Block) error { applied.Store(b.Height, b.Hash); return nil }}
		c.Restart(3, append(options, func(cfg *dbft.Config) { cfg.App = app })...)
		for range commits {
			receipt := c.Commit(3, "one more")
			if hash, _ := applied.Load(receipt.Height); hash != receipt.BlockHash {
				t.Fatalf("from height %d on, the application lacks the block of %+v", from, receipt)
			}
		}
	}
	restart(0, 10)
	restart(c.Applied(3), 1)
	restart(4, 1)
	restart(0, 1)
	// An application that has outlived the data folder is ahead of its node.
	restart(c.Applied(3), 1, func(cfg *dbft.Config) { cfg.Dir, cfg.Rejoin = t.TempDir(), true })
}

func TestApplicationErrorStopsTheNode(t *testing.T) {
	c, refusal := harness.Start(t, 4, harness.Durable(t)), harness.ErrPlanted
	refuse := func(b *dbft.Block) error {
		if slices.ContainsFunc(b.Txs, func(tx []byte) bool { return string(tx) == "poison" }) {
			return refusal
		}
		return nil
	}
	before := c.Commit(3, "before").Height
	for _, when := range []string{"with a new block", "with a stored block"} {
		c.Restart(3, func(cfg *dbft.Config) { cfg.App = harness.App{From: before, Do: refuse} })
		node := c.Nodes[3]
		if _, err := node.Submit(patient(t), []byte("poison")); !errors.Is(err, refusal) || !errors.Is(err, dbft.ErrClosed) {
			t.Fatalf("%s: Submit returns %v", when, err)
		}
		if err := node.Close(); !errors.Is(err, refusal) || !errors.Is(node.Err(), refusal) {
			t.Fatalf("%s: Close returns %v, and Err %v", when, err, node.Err())
		}
	}
	c.Commit(0, "the others go on")
	c.Restart(3, func(cfg *dbft.Config) {
		cfg.App = harness.App{From: before, Do: func(*dbft.Block) error { return nil }}
	})
	if receipt := c.Commit(3, "after"); c.Applied(3) < receipt.Height {
		t.Errorf("the application is at height %d, and lacks the block of %+v", c.Applied(3), receipt)
	}
}
