package store

import (
	"path/filepath"
	"testing"

	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// The last page is written again when the log grows, and must keep all that can be read of it.
func TestBadSectorInTheLastPageSpoilsNoOther(t *testing.T) {
	disk := simdisk.New(1)
	opts, name := Options{Identity: identity, Create: true, FS: disk}, filepath.Join(testDir, blocksName(0))
	d, load := mustOpen(t, testDir, opts), newWorkload(1, 1)
	for d.state.end()%vfs.PageSize < 2*sectorSize {
		growChain(t, d, load, d.Height()+1)
	}
	end := int(d.state.end())
	must(t, d.Close())
	firstSector := func() string { return string(disk.ReadFile(name)[end-end%vfs.PageSize:][:sectorSize]) }
	before := firstSector()
	disk.Spoil(name, end-1, 1)
	d = mustOpen(t, testDir, opts)
	growChain(t, d, load, d.Height()+1)
	if must(t, d.Close()); firstSector() != before {
		t.Error("a readable sector has been overwritten")
	}
}
