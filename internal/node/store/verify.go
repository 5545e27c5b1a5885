package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
)

// Verified describes a folder whose blocks are whole.
type Verified struct {
	// First and Height are those of the blocks that were checked, and Txs counts what is in them.
	First, Height, Txs uint64
	Head               chain.Hash
	// Epoch is that of the next block.
	Epoch uint32
	// Snapshots are those that are whole, and of these blocks or the one before them.
	Snapshots []snapshot.Held
	// BadSnapshots says what is wrong with others.
	BadSnapshots error
	// needs is the least height from which the blocks' summaries lead to the last one's state.
	needs uint64
	// isAside means that no node is to start from them.
	isAside bool
}

// Verify computes the hash of every kept block afresh, follows the epochs, and reads the snapshots.
// A node that prunes meanwhile only shortens what is checked.
func (r *DiskReader) Verify(ctx context.Context) (v Verified, err error) {
	for v, err = r.verifyBlocks(ctx, r.Height()); isPruned(err); {
		if last := v.Height; r.First() <= last {
			v, err = r.verifyBlocks(ctx, last)
		} else {
			v, err = r.verifyBlocks(ctx, r.Height())
		}
	}
	// The node may replace its snapshots while they are read.
	for before := []snapshot.Held(nil); err == nil; {
		shelf := r.Shelf()
		held := shelf.List()
		if err = r.Refresh(); err == nil {
			v.Snapshots, v.BadSnapshots = r.verifySnapshots(ctx, shelf)
		}
		if err = cmp.Or(err, ctx.Err()); v.hasSnapshotFrom(v.needs) || slices.Equal(held, before) {
			break
		}
		before = held
	}
	dir, _ := filepath.Abs(r.folder.dir)
	v.isAside = strings.HasPrefix(filepath.Base(dir), asidePrefix)
	return v, err
}

// CheckBase returns an error unless a node could start from the blocks and the snapshots, or they were put aside.
func (v *Verified) CheckBase() error {
	if v.isAside || v.hasSnapshotFrom(v.needs) {
		return nil
	}
	return noBase(v.needs, v.Height)
}

// hasSnapshotFrom counts the empty chain as a snapshot of height 0.
func (v *Verified) hasSnapshotFrom(height uint64) bool {
	return height == 0 || slices.ContainsFunc(v.Snapshots, func(h snapshot.Held) bool { return h.Height >= height })
}

func (r *DiskReader) verifyBlocks(ctx context.Context, last uint64) (Verified, error) {
	now := r.latest.Load()
	v := Verified{First: now.pruned + 1, Height: max(last, now.pruned), Head: cmp.Or(now.head, now.identity), needs: now.pruned}
	if last < v.First {
		c, err := r.folder.load() // no header can tell
		if err == nil {
			v.Epoch = c.marks.EpochNumber()
		}
		return v, err
	}
	epochs := succession{numbers: make(map[int]int)}
	for height := v.First; height <= last; height++ {
		b, err := r.Block(height)
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return v, err
		}
		if err := cmp.Or(b.Verify(v.Head), epochs.take(&b.Header)); err != nil {
			return v, fmt.Errorf("%w: %w", refusal(now.dir, ErrDamaged), err)
		}
		if v.Head, v.Epoch, v.Txs = b.Hash, epochs.epoch, v.Txs+uint64(b.Len()); bytes.Equal(b.Summary, noSummary) {
			v.needs = height
		}
	}
	return v, nil
}

// verifySnapshots reads all of them. One whose block is not kept cannot be placed, and counts for nothing.
func (r *DiskReader) verifySnapshots(ctx context.Context, shelf *snapshot.Shelf) (sound []snapshot.Held, problems error) {
	problems = r.checkManifests()
	for _, held := range shelf.List() {
		err := checkSnapshot(ctx, shelf, held)
		if err == nil {
			err = r.place(shelf, held.Height)
		}
		if err == nil {
			sound = append(sound, held)
		} else if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, ErrNoBlock) {
			problems = errors.Join(problems, err)
		}
	}
	return sound, problems
}

// checkManifests finds the files that a shelf passes over.
func (r *DiskReader) checkManifests() (problems error) {
	before, err := r.folder.filesIn(snapshotsDir)
	held := r.Shelf().List()
	after, errAfter := r.folder.filesIn(snapshotsDir)
	for _, name := range before {
		first, rest, _ := strings.Cut(filepath.Base(name), "-")
		height, notNamed := strconv.ParseUint(first, 10, 64)
		isHeld := func(h snapshot.Held) bool {
			return h.Height == height && (h.Has(snapshot.Log) && strings.HasPrefix(rest, snapshot.Log.String()) ||
				h.Has(snapshot.App) && strings.HasPrefix(rest, snapshot.App.String()))
		}
		if notNamed == nil && filepath.Ext(name) == "" && slices.Contains(after, name) && !slices.ContainsFunc(held, isHeld) {
			problems = errors.Join(problems, fmt.Errorf("%w %s: its manifest cannot be read", snapshot.ErrDamaged, r.folder.path(name)))
		}
	}
	return errors.Join(problems, err, errAfter)
}

func checkSnapshot(ctx context.Context, shelf *snapshot.Shelf, held snapshot.Held) error {
	for _, part := range partsOf(held) {
		in, err := shelf.Read(held.Height, part)
		if err != nil {
			return err
		}
		for err == nil && ctx.Err() == nil {
			_, err = io.CopyN(io.Discard, in, snapshot.ChunkSize)
		}
		if err := cmp.Or(in.Close(), ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// partsOf puts the log's part last, so that it cannot pass for the whole of a copy that is cut short.
func partsOf(held snapshot.Held) []snapshot.Part {
	return slices.DeleteFunc([]snapshot.Part{snapshot.App, snapshot.Log}, func(p snapshot.Part) bool { return !held.Has(p) })
}

// place checks that the snapshot at a height is of the folder's chain.
func (r *DiskReader) place(shelf *snapshot.Shelf, height uint64) error {
	hashes, err := r.Hashes(height, 1)
	if err != nil {
		return err
	}
	encoded, err := shelf.EncodedLogState(height)
	if err != nil {
		return err
	}
	if own, head, err := chain.SnapshotHead(encoded); err != nil || own != height || head != hashes[0] {
		return fmt.Errorf("the snapshot of height %d in %s is not of the chain beside it; delete its files", height, r.folder.path(snapshotsDir))
	}
	return nil
}
