package store

import (
	"cmp"
	"sync/atomic"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// blocks is the [Reader] of a data folder. It never waits for a write.
type blocks struct {
	latest atomic.Pointer[view]
	shelf  *snapshot.Shelf
}

// First implements [Reader].
func (*blocks) First() uint64 { return 1 }

// Shelf implements [Reader].
func (b *blocks) Shelf() *snapshot.Shelf { return b.shelf }

// Height implements [Reader].
func (b *blocks) Height() uint64 { return b.latest.Load().height() }

// Block implements [Reader].
func (b *blocks) Block(height uint64) (*chain.Block, error) { return b.latest.Load().block(height) }

// Summary implements [Reader].
func (b *blocks) Summary(height uint64) (*chain.Header, []byte, error) {
	return b.latest.Load().summary(height)
}

// Hashes implements [Reader].
func (b *blocks) Hashes(from uint64, count int) ([]chain.Hash, error) {
	v := b.latest.Load()
	entries, err := v.entries(from, count)
	if err != nil {
		return nil, err
	}
	hashes := make([]chain.Hash, len(entries))
	for i, e := range entries {
		if hashes[i] = e.hash; e.isLost() {
			if hashes[i], err = v.hash(from + uint64(i)); err != nil {
				return nil, err
			}
		}
	}
	return hashes, nil
}

// Identity is that of the cluster to which the folder belongs, and the parent of block 1.
func (b *blocks) Identity() chain.Hash { return b.latest.Load().identity }

// Self is the member to which the folder belongs.
func (b *blocks) Self() int { return b.latest.Load().self }

// Check reads every block and its entry in the index, and reports the first damage.
func (b *blocks) Check() error {
	v := b.latest.Load()
	for height := range v.height() {
		if _, err := v.block(height + 1); err != nil {
			return err
		}
	}
	return nil
}

// DiskReader is a [Reader] of a data folder that a node may be writing to. It
// takes no lock and changes nothing.
type DiskReader struct {
	blocks
	folder folder
}

// OpenReader opens a data folder for reading.
func OpenReader(dir string) (*DiskReader, error) { return openReader(nil, dir) }

func openReader(fs FS, dir string) (*DiskReader, error) {
	r := &DiskReader{folder: folder{fs: cmp.Or[FS](fs, vfs.OS{}), dir: dir}}
	if err := r.Refresh(); err != nil {
		return nil, err
	}
	return r, nil
}

// Refresh lets the reader see the blocks that were added since it was opened.
func (r *DiskReader) Refresh() error {
	// A read that overlaps a write, or a change of segment, can look like damage.
	// Real damage stays where it is.
	const attempts, sameInARow = 100, 4
	var last error
	for attempt, same := 0, 0; attempt < attempts && same < sameInARow; attempt++ {
		c, err := r.folder.load()
		if err == nil {
			return r.show(c)
		}
		if last != nil && err.Error() != last.Error() {
			same = 0
		}
		last, same = err, same+1
	}
	return last
}

func (r *DiskReader) show(c *contents) error {
	f := r.folder
	f.label = c.label
	switch old := r.latest.Load(); {
	case old != nil && old.identity != c.identity:
		return refusal(f.dir, ErrForeign)
	case old == nil || c.height() >= old.height():
		r.latest.Store(&view{&f, c.ends})
	}
	return nil
}

// Close does nothing: a reader keeps no file open between calls.
func (*DiskReader) Close() error { return nil }
