package release

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
)

// Members 0 and 1 keep the release's folders, one ahead of the other, and the rest have lost theirs.
func TestFixtureIsRestored(t *testing.T) {
	f := readFixture(t, unpack(t, filepath.Join(fixturesDir, "42c2270", "keyed.zip")))
	c := harness.New(t, testbed.Config{N: members, Network: testbed.Memory}, testbed.Hooks{}, func(i int, cfg *dbft.Config) {
		network := cfg.Network
		*cfg = f.folders[i].config
		cfg.Network, cfg.Existing = network, true
	})
	for _, i := range []int{2, 1, holder, 3} {
		if i > 1 {
			must(t, os.RemoveAll(c.Configs[i].Dir))
		}
		_, err := dbft.Restore(t.Context(), c.Configs[i], dbft.RestoreOptions{From: c.Configs[holder].Dir})
		must(t, err)
	}
	f.checkReceipts(t, c.Start(harness.Range(0, members)...))
}
