package store

import (
	"cmp"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// blocks is the [Reader] of a data folder. It never waits for a write.
type blocks struct {
	latest atomic.Pointer[view]
	// refresh, unless nil, brings latest up to date.
	refresh func() error
}

// steadily reads again if it has met damage while files were pruned or moved, since it may have come too late for them.
func (b *blocks) steadily(read func(*view) error) (err error) {
	const attempts = 16
	for range attempts {
		v := b.latest.Load()
		if err = read(v); !errors.Is(err, ErrDamaged) || b.refresh != nil && b.refresh() != nil {
			return err
		}
		if now := b.latest.Load(); now.base == v.base && now.indexFrom == v.indexFrom && slices.Equal(now.cuts, v.cuts) {
			return err
		}
	}
	return err
}

// First implements [Reader].
func (b *blocks) First() uint64 { return b.latest.Load().pruned + 1 }

// Height implements [Reader].
func (b *blocks) Height() uint64 { return b.latest.Load().height() }

// Block implements [Reader].
func (b *blocks) Block(height uint64) (block *chain.Block, err error) {
	err = b.steadily(func(v *view) (err error) {
		block, err = v.block(height)
		return err
	})
	return block, err
}

// Summary implements [Reader].
func (b *blocks) Summary(height uint64) (header *chain.Header, summary []byte, err error) {
	err = b.steadily(func(v *view) (err error) {
		header, summary, err = v.summary(height)
		return err
	})
	return header, summary, err
}

// Hashes implements [Reader].
func (b *blocks) Hashes(from uint64, count int) (hashes []chain.Hash, err error) {
	err = b.steadily(func(v *view) (err error) {
		hashes, err = v.hashes(from, count)
		return err
	})
	return hashes, err
}

func (v *view) hashes(from uint64, count int) ([]chain.Hash, error) {
	var hashes []chain.Hash
	if from == v.pruned && from > 0 && count > 0 {
		hashes, from, count = append(hashes, v.head), from+1, count-1
	}
	entries, err := v.entries(from, count)
	if err != nil {
		return nil, err
	}
	for i, e := range entries {
		if e.isLost() {
			if e.hash, err = v.hash(from + uint64(i)); err != nil {
				return nil, err
			}
		}
		hashes = append(hashes, e.hash)
	}
	return hashes, nil
}

// Identity is that of the cluster to which the folder belongs, and the parent of block 1.
func (b *blocks) Identity() chain.Hash { return b.latest.Load().identity }

// Self is the member to which the folder belongs.
func (b *blocks) Self() int { return b.latest.Load().self }

// Check reads every block and its entry in the index, and reports the first damage.
func (b *blocks) Check() error {
	for height, last := b.First(), b.Height(); height <= last; height++ {
		if _, err := b.Block(height); err != nil && !isPruned(err) {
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
	r.refresh = r.Refresh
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
	switch old := r.latest.Load(); {
	case old != nil && old.identity != c.identity:
		return refusal(r.folder.dir, ErrForeign)
	case old == nil || c.height() >= old.height():
		r.latest.Store(c.view(&r.folder))
	}
	return nil
}

// Shelf implements [Reader]. It has the snapshots that the folder has at each call, and is only to be read.
func (r *DiskReader) Shelf() *snapshot.Shelf {
	shelf, _ := snapshot.Open(r.folder.fs, r.folder.path(snapshotsDir), snapshot.ChunkSize) // it is empty then
	return shelf
}

// Close does nothing: a reader keeps no file open between calls.
func (*DiskReader) Close() error { return nil }
