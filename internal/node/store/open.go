package store

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

const (
	defaultSegmentSize = 256 << 20
	maxSegmentSize     = 1 << 30

	// Start-up checks so many entries at the end of the index. The rest is checked when it is read.
	checkedEntries = 4096
)

// Options say whose data a folder holds, and how to make a new one.
type Options struct {
	// Identity is the cluster's, and Self the member's number.
	Identity chain.Hash
	Self     int
	// Create lets [Open] start a store in a folder that holds none.
	Create bool
	// Marks are those that a new store starts with.
	Marks Marks
	// FS is the operating system's if nil.
	FS FS
	// SegmentSize is the size of a new store's block log segments, rounded up to whole
	// pages: 256 MiB if 0, and at most 1 GiB. Journal segments have up to 1 MiB.
	SegmentSize int
	// ChunkSize is that of new snapshots, in whole pages: snapshot.ChunkSize if 0.
	ChunkSize int
}

// Create makes an empty store, or fails with [ErrExists].
func Create(dir string, opts Options) error {
	opts.Create = true
	d, err := open(dir, opts, true)
	if err != nil {
		return err
	}
	return d.Close()
}

// Open opens the store in a folder, and holds its lock until Close. It drops what
// a crash left half written, and leaves damaged blocks to a [Mender]. Refusals match
// [ErrNoData], [ErrLocked], [ErrForeign], [ErrNewerFormat] or [ErrDamaged].
func Open(dir string, opts Options) (*Disk, error) { return open(dir, opts, false) }

func open(dir string, opts Options, onlyNew bool) (*Disk, error) {
	if opts.SegmentSize < 0 || opts.SegmentSize > maxSegmentSize {
		return nil, fmt.Errorf("segment size %d is not between 0 and %d", opts.SegmentSize, maxSegmentSize)
	}
	f := &folder{fs: cmp.Or[FS](opts.FS, vfs.OS{}), dir: dir}
	f.label = label{opts.Identity, opts.Self, int64(wholePages(cmp.Or(opts.SegmentSize, defaultSegmentSize)))}
	if opts.Create {
		if err := f.fs.MkdirAll(dir); err != nil {
			return nil, err
		}
	} else if _, _, err := f.list(); errors.Is(err, ErrNoData) {
		return nil, err // before a lock file is left in a stranger's folder
	}
	lock, err := f.fs.Lock(f.path(lockName))
	if err != nil {
		return nil, refusal(dir, err)
	}
	d := &Disk{folder: f, lock: lock, payloads: make(map[payloadKey]extent)}
	c, err := f.load()
	switch {
	case errors.Is(err, ErrNoData) && opts.Create:
		err = d.create(opts.Marks)
	case err == nil && onlyNew:
		err = refusal(dir, ErrExists)
	case err == nil:
		err = d.resume(c)
	}
	if err == nil {
		err = d.openShelf(cmp.Or(opts.ChunkSize, snapshot.ChunkSize))
	}
	if err != nil {
		return nil, errors.Join(err, d.release())
	}
	d.recoveredMarks = d.state.marks
	return d, nil
}

// openShelf makes durable the name that a killed process gave its last snapshot, since blocks may be pruned up to it.
func (d *Disk) openShelf(chunkSize int) (err error) {
	dir := d.folder.path(snapshotsDir)
	if d.shelf, err = snapshot.Open(d.folder.fs, dir, chunkSize); err != nil {
		return err
	}
	_ = d.shelf.DropDraft() // for its room alone
	if len(d.shelf.List()) == 0 {
		return nil
	}
	return d.folder.fs.SyncDir(dir)
}

func (d *Disk) create(marks Marks) error {
	d.state.marks = marks
	d.log = &appender{out: &segmentWriter{disk: d}}
	if err := d.rotateJournal(); err != nil {
		return err
	}
	// The index comes second, so that without a journal it proves a loss.
	return d.rebuildIndex()
}

func (d *Disk) resume(c *contents) (err error) {
	f := d.folder
	if c.identity != f.identity {
		return fmt.Errorf("%w: it is of cluster %.16s, and this node of cluster %.16s; the members or their shared settings differ",
			refusal(f.dir, ErrForeign), c.identity, f.identity)
	}
	if c.self != f.self {
		return fmt.Errorf("%w: it is member %d's, and this is member %d", refusal(f.dir, ErrForeign), c.self, f.self)
	}
	if err := f.checkWatermark(c); err != nil {
		return err
	}
	f.label, d.state, d.layout, d.generation, d.unusedSince = c.label, c.state, c.layout, c.generation, c.end()
	d.publish()
	if err = d.view().checkEnd(); isIndexDamage(err) {
		if err = d.rebuildIndex(); err == nil {
			err = d.view().checkEnd()
		}
	}
	if err != nil {
		return err
	}
	if err := d.recoverVotes(d.view()); err != nil {
		return err
	}
	if err := d.resumeLog(); err != nil {
		return err
	}
	// A new segment leaves a torn record behind without changing the old one, and
	// makes durable a last commit that was written but never synced.
	if err := d.renewJournal(); err != nil {
		return err
	}
	return d.removeLeftovers()
}

// checkEnd checks the end of the index, and that the last block's hash is known. Without
// that, no copy of the block could be told from a false one.
func (v *view) checkEnd() error {
	if err := v.read(indexFile(v.indexFrom), nil, 0); err != nil {
		return err
	}
	first := max(v.indexed-min(v.indexed, checkedEntries), v.pruned)
	if _, err := v.entries(first+1, int(v.height()-first)); err != nil || v.height() == 0 {
		return err
	}
	_, err := v.hash(v.height())
	return inBlock(0, err)
}

// recoverVotes reads the live votes' payloads, and notes where they are. A vote whose
// payload is damaged still binds, so it is recovered with its digest alone.
func (d *Disk) recoverVotes(log *view) (err error) {
	read := make(map[extent][]byte)
	d.recovered = make([]message.Message, len(d.state.live))
	for i, v := range d.state.live {
		if v.stored.size > 0 && read[v.stored] == nil {
			if read[v.stored], err = log.payload(v.stored, v.Digest); unlessDamage(err) != nil {
				return err
			}
		}
		if payload := read[v.stored]; payload != nil {
			v.Payload = payload
			d.payloads[payloadKey{v.Slot, v.Index, v.Digest}] = v.stored
		}
		d.recovered[i] = v.Message
	}
	return nil
}
