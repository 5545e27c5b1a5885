package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// ErrOtherChain means that a restore would replace blocks that its source lacks.
var ErrOtherChain = errors.New("holds blocks that the source lacks")

// restoreGroupSize bounds the bytes of blocks that a restore holds at once.
const restoreGroupSize = 8 << 20

// Restoration says where a restore takes its chain from.
type Restoration struct {
	From string
	// SetAside allows it to replace a longer or different chain.
	SetAside bool
	// Rules are the founders'.
	Rules chain.Rules
	// Admit, unless nil, can refuse the member a place in the epoch of the source's next block.
	Admit func(*chain.Epoch) error
}

// Restored describes a folder after a restore.
type Restored struct {
	Height uint64
	Head   chain.Hash
	// Aside is the folder to which the old data was moved, if it could not be used.
	Aside string
}

// RestoreFolder gives a folder the chain of another, or its own, in a new [Era] and with no votes. Nothing
// changes until the whole source is checked. The last step is the one that drops the votes, and is
// atomic. Before it the folder is what it was with more blocks, or damaged, or rejoining.
func RestoreFolder(ctx context.Context, dir string, opts Options, how Restoration) (result Restored, err error) {
	opts.FS = cmp.Or[FS](opts.FS, vfs.OS{})
	target, source := &folder{fs: opts.FS, dir: dir}, &folder{fs: opts.FS, dir: how.From}
	isOwn := isSameFolder(dir, how.From)
	release, err := lockBoth(target, source, isOwn)
	if err != nil {
		return result, err
	}
	defer func() { err = errors.Join(err, release()) }()

	from, err := source.openVerified(ctx, opts.Identity)
	if err == nil && !from.hasSnapshotFrom(from.needs) {
		err = errors.Join(from.BadSnapshots, refusal(source.dir, noBase(from.needs, from.Height)))
	}
	if err != nil {
		return result, badSource(err)
	}
	result.Height, result.Head = from.Height, from.Head
	marks, err := restoredMarks(target, from, how, opts.Self)
	snapshots := from.Snapshots
	if err == nil && !isOwn {
		snapshots, result.Aside, err = target.makeWay(ctx, opts.Self, from, how.SetAside)
	}
	if err != nil {
		return result, err
	}

	opts.FS, opts.Create, opts.Marks = alreadyLocked{opts.FS}, true, Marks{Fence: FenceUnknown}
	d, err := Open(dir, opts)
	if errors.Is(err, ErrDamaged) && isOwn {
		return result, fmt.Errorf("the chain is whole, so restore from a copy of this folder; it cannot be used in place: %w", err)
	} else if errors.Is(err, ErrDamaged) { // outside its chain
		if result.Aside, err = target.setAside(); err == nil {
			d, err = Open(dir, opts)
		}
	}
	if err != nil {
		return result, err
	}
	if err = d.restoreShelf(ctx, snapshots, from); err == nil {
		err = d.extend(ctx, from.reader)
	}
	if err == nil {
		d.state.live, d.state.unused, d.state.marks = nil, d.state.unusedWith(&marks), marks // Close writes that down
	}
	result.Aside = cmp.Or(d.aside, result.Aside)
	return result, errors.Join(err, d.Close())
}

func badSource(err error) error { return fmt.Errorf("cannot restore from this source: %w", err) }

// restoredMarks names the era after what the source's own restore leaves as it is: the
// last block and the used slots. So the order of the members does not matter.
func restoredMarks(target *folder, source *verifiedFolder, how Restoration, self int) (m Marks, err error) {
	epoch, err := source.nextEpoch(how.Rules)
	if err == nil {
		m.Floors, err = source.reader.folder.usedSlots()
	}
	if err != nil {
		return m, badSource(err)
	}
	if how.Admit != nil {
		if err := how.Admit(epoch); err != nil {
			return m, err
		}
	}
	if epoch.Number > 0 {
		m.Epoch = epoch
	}
	id := max(message.Tag(instance.Sum(appendUints(source.Head[:], m.Floors[:]...))), 1)
	m.Era = Era{ID: id}.With(self, max(target.fs.Salt(), Rejoined+1))
	own, _ := target.usedSlots() // none, if its journal is lost
	for lane, floor := range m.Floors {
		m.SetFloor(message.Lane(lane), max(own[lane], floor), floor)
	}
	m.Floors[message.LaneLog] = source.Height + 1
	return m, nil
}

func isSameFolder(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return filepath.Clean(a) == filepath.Clean(b) || errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// lockBoth keeps nodes out of two folders. A source that cannot be written to needs no lock.
func lockBoth(target, source *folder, isOwn bool) (release func() error, err error) {
	if _, _, err := source.list(); err != nil {
		return nil, badSource(err)
	}
	var sourceLock io.Closer = noLock{}
	if !isOwn {
		if lock, err := source.fs.Lock(source.path(lockName)); err == nil {
			sourceLock = lock
		} else if !errors.Is(err, fs.ErrPermission) && !errors.Is(err, syscall.EROFS) {
			return nil, refusal(source.dir, err)
		}
	}
	var targetLock io.Closer
	if err = target.fs.MkdirAll(target.dir); err == nil {
		targetLock, err = target.fs.Lock(target.path(lockName))
	}
	if err != nil {
		return nil, errors.Join(refusal(target.dir, err), sourceLock.Close())
	}
	return func() error { return errors.Join(targetLock.Close(), sourceLock.Close()) }, nil
}

type (
	alreadyLocked struct{ FS }
	noLock        struct{}
)

func (alreadyLocked) Lock(string) (io.Closer, error) { return noLock{}, nil }

func (noLock) Close() error { return nil }

// verifiedFolder is a folder whose blocks are whole, and in which no node runs.
type verifiedFolder struct {
	Verified
	reader *DiskReader
}

func (f *folder) openVerified(ctx context.Context, identity chain.Hash) (*verifiedFolder, error) {
	r, err := openReader(f.fs, f.dir)
	if err != nil {
		return nil, err
	}
	if r.Identity() != identity {
		return nil, fmt.Errorf("%w: it is of cluster %.16s, and this node of cluster %.16s", refusal(f.dir, ErrForeign), r.Identity(), identity)
	}
	v, err := r.Verify(ctx)
	return &verifiedFolder{v, r}, err
}

// nextEpoch derives that of the next block. A node's own marks may lag behind its chain.
func (f *verifiedFolder) nextEpoch(rules chain.Rules) (_ *chain.Epoch, err error) {
	base := chain.NewState(rules, f.reader.Identity()).Snapshot()
	for _, held := range slices.Backward(f.Snapshots) {
		if held.Has(snapshot.Log) {
			if base, err = f.reader.Shelf().LogState(rules, held.Height); err != nil {
				return nil, err
			}
			break
		}
	}
	state, err := chain.Resume(rules, base, f.reader, f.Height)
	if err != nil {
		return nil, err
	}
	return state.Epoch(), nil
}

// usedSlots returns floors above every single agreement that a folder knows of. With the votes
// gone, such a slot could be decided a second time.
func (f *folder) usedSlots() (floors [message.LaneBatch]uint64, err error) {
	c, err := f.load()
	if err != nil {
		return floors, err
	}
	floors = c.marks.Floors
	for _, v := range c.live {
		if lane := v.Slot.Lane; lane < message.LaneBatch {
			floors[lane] = max(floors[lane], min(v.Slot.Number, math.MaxUint64-1)+1)
		}
	}
	floors[message.LaneLog] = 0
	return floors, nil
}

// extend appends the blocks that the store lacks. If the source has pruned some of them, the store's own go aside.
func (d *Disk) extend(ctx context.Context, source *DiskReader) error {
	if v := source.latest.Load(); d.Height() < v.pruned {
		if err := d.Append(&Group{Jump: &Jump{Height: v.pruned, Head: v.head, KeepsOld: true}, Marks: d.state.marks}); err != nil {
			return err
		}
	}
	for d.Height() < source.Height() {
		g := &Group{Marks: d.state.marks}
		for height, size := d.Height()+1, 0; height <= source.Height() && size < restoreGroupSize; height++ {
			b, err := source.Block(height)
			if err := cmp.Or(err, ctx.Err()); err != nil {
				return err
			}
			g.Blocks, size = append(g.Blocks, b), size+b.Size()
		}
		if err := d.Append(g); err != nil {
			return err
		}
	}
	return nil
}
