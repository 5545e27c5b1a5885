package release

import (
	"bytes"
	"path/filepath"
	"slices"
	"testing"

	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// The holder loses the records of its first blocks, and every batch that is in a block. Its
// votes for some of those have not retired.
func TestFolderOfTheReleaseIsRepaired(t *testing.T) {
	t.Parallel()
	f := readFixture(t, unpack(t, filepath.Join(fixturesDir, "42c2270", "out-of-turn.zip")))
	damaged, isLive := f.folders[holder], false
	harness.Rot(t, damaged.config.Dir, harness.FirstBlocks, func(content []byte) {
		for _, b := range damaged.blocks {
			for _, batch := range b.Batches {
				if at := bytes.Index(content, batch.Payload); at >= 0 {
					content[at] ^= 1
					isLive = isLive || slices.ContainsFunc(damaged.votes, func(m wire.Message) bool { return m.Digest == batch.Digest })
				}
			}
		}
		clear(content[:len(content)/4])
	})
	if !isLive {
		t.Fatal("no vote has lost its payload")
	}
	f.upgrade(t)
	harness.Eventually(t, "the folder is whole", func() bool {
		r, err := store.OpenReader(damaged.config.Dir)
		return err == nil && r.Check() == nil
	})
}
