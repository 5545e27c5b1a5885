package store

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

const (
	blocksDraftName = "blocks.new"
	// promptFiles is how many files make room on a disk that may be full.
	promptFiles = 8
	maxSpares   = 3
)

// SweepsDue leaves pruning to the caller, who calls [Disk.Sweep] whenever the channel says so.
// Otherwise Append does that itself, and takes so much longer.
func (d *Disk) SweepsDue() <-chan struct{} {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.sweepsDue == nil {
		d.sweepsDue = make(chan struct{}, 1)
	}
	return d.sweepsDue
}

// askForSweep asks for one if there is news, or the block log has grown. It reports true if there is nobody to ask.
func (d *Disk) askForSweep(hasNews bool) bool {
	if !hasNews && (d.retention.UpTo == 0 || d.state.end()-d.sweptAt <= d.retention.step()/4) {
		return false
	}
	d.sweptAt = d.state.end()
	select {
	case d.sweepsDue <- struct{}{}:
	default:
	}
	return d.sweepsDue == nil
}

// Sweep prunes as far as the last group allows, and frees the room. Append waits only for its
// commit. If that fails the store refuses further groups; any other failure leaves work for the next call.
func (d *Disk) Sweep(ctx context.Context) error {
	d.tidying.Lock()
	defer d.tidying.Unlock()
	for hasMore := true; hasMore && ctx.Err() == nil; {
		d.mu.Lock()
		r, err := d.retention, d.failure
		d.mu.Unlock()
		if err != nil {
			return err
		}
		if err = d.prune(r); isIndexDamage(err) {
			if err = d.rewriteIndex(); err == nil {
				err = d.prune(r)
			}
		}
		if err = errors.Join(err, d.removeNeedless(ctx, 0)); err == nil {
			err = d.shrinkIndex(r)
		}
		if err == nil {
			hasMore, err = d.splitFirstFile(r)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// makeRoom prunes ahead of the first group that allows any, for which the disk may be too full.
func (d *Disk) makeRoom(r Retention) {
	isStored := func(h snapshot.Held) bool { return h.Has(snapshot.Log) && h.Height >= r.UpTo && h.Height <= d.Height() }
	if !slices.ContainsFunc(d.shelf.List(), isStored) {
		return
	}
	d.tidying.Lock()
	defer d.tidying.Unlock()
	allow := func() error {
		d.retention, d.sweptAt = r, -maxPosition // a whole sweep is to follow
		return nil
	}
	if d.change(allow) == nil && d.prune(r) == nil {
		_ = d.removeNeedless(context.Background(), promptFiles) // the next sweep reports it
	}
}

// firstFile returns where the first file that is needed starts.
func (v *view) firstFile() int64 {
	start, _ := v.fileAt(min(v.start, v.synced), v.segmentSize)
	return start
}

// needless lists the files that hold only what is pruned.
func (v *view) needless() (names []string, err error) {
	files, err := v.filesIn("")
	if err != nil {
		return nil, err
	}
	for _, name := range files {
		start, isLog := v.startOf(name)
		if from, isIndex := indexFromOf(name); isLog && start < v.firstFile() || isIndex && from != v.indexFrom {
			names = append(names, name)
		}
	}
	patches, err := v.filesIn(patchesName)
	for _, name := range patches {
		if height, err := strconv.ParseUint(filepath.Base(name), 10, 64); err == nil && height <= v.pruned {
			names = append(names, name)
		}
	}
	return names, err
}

// filesIn returns the paths, from the folder, of the files in a folder within it, which need not exist.
func (f *folder) filesIn(sub string) (names []string, err error) {
	files, err := f.fs.List(f.path(sub))
	for _, name := range slices.Sorted(maps.Keys(files)) {
		names = append(names, filepath.Join(sub, name))
	}
	return names, unlessMissing(err)
}

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (f *folder) remove(name string) error { return unlessMissing(f.fs.Remove(f.path(name))) }

// removeNeedless removes up to limit files, or all if that is 0. One that a crash brings back is removed again.
func (d *Disk) removeNeedless(ctx context.Context, limit int) error {
	v := d.latest.Load()
	if d.swept != nil && v.base == d.swept.base && v.firstFile() == d.swept.firstFile() && v.indexFrom == d.swept.indexFrom {
		return nil
	}
	names, err := v.needless()
	sizes, _ := v.fs.List(v.dir) // without them there are no spares
	for i, name := range names {
		if ctx.Err() != nil || i == limit && limit > 0 {
			return err
		}
		if limit > 0 || !d.keepsAsSpare(v, name, sizes[name]) {
			err = cmp.Or(err, d.folder.remove(name))
		}
	}
	if err == nil {
		d.swept = v
	}
	return err
}

// keepsAsSpare keeps a few small files of the block log to be overwritten. That costs a file system
// far less than to free their room and find it again.
func (d *Disk) keepsAsSpare(v *view, name string, size int64) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, isLog := v.startOf(name); isLog && size == d.retention.fileSize(v.segmentSize) && size > 0 && len(d.spares) < maxSpares && !slices.Contains(d.spares, name) {
		d.spares = append(d.spares, name)
	}
	return slices.Contains(d.spares, name)
}

// shrinkIndex writes the index afresh once a fifth of it is needless.
func (d *Disk) shrinkIndex(r Retention) error {
	v := d.latest.Load()
	needless := v.needlessEntries() - v.indexFrom
	if needless*indexEntrySize < uint64(max(r.step()/8, vfs.PageSize)) || 4*needless < v.indexed-v.needlessEntries() {
		return nil
	}
	return d.rewriteIndex()
}

// splitFirstFile is for a large file that is pruned in part: one from before the retention was set.
// It moves the file's end to a file of its own, so the whole takes hardly more room at any time.
func (d *Disk) splitFirstFile(r Retention) (hasSplit bool, err error) {
	v := d.latest.Load()
	size, needed := r.fileSize(v.segmentSize), pageOf(min(v.start, v.synced))
	start, end := v.fileAt(needed, v.segmentSize)
	if size == 0 || needed-start <= max(2*size, int64(r.Bytes/8)) {
		return false, nil
	}
	cut := max((end-1)/size*size, needed)
	if end > v.synced {
		cut, err = d.leaveFile(start)
	} else if err = v.draftFile(cut, end); err == nil {
		err = d.change(func() error { return d.adoptFile(cut) })
	}
	if err != nil {
		return false, errors.Join(err, d.folder.remove(blocksDraftName))
	}
	return true, unlessMissing(v.fs.Truncate(v.path(v.fileFrom(start)), cut-start))
}

// leaveFile has the writer go on in a new file, unless it has left the one that starts at a
// position. It returns where that one ends afterwards.
func (d *Disk) leaveFile(start int64) (end int64, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	v := d.view()
	if _, end = v.fileAt(start, v.segmentSize); end <= v.synced || d.failure != nil {
		return end, d.failure
	}
	end = pageOf(v.synced)
	if err := v.draftFile(end, v.synced); err != nil {
		return 0, err
	}
	// A file that is open keeps its room when it is removed, and an idle writer would not close it.
	return end, d.fail(errors.Join(d.log.out.Close(), d.adoptFile(end)))
}

func (v *view) draftFile(start, end int64) error {
	if err := v.remove(blocksDraftName); err != nil {
		return err
	}
	return v.appendTo(blocksDraftName, 0, func(a *appender) error {
		_, err := io.CopyBuffer(a, io.NewSectionReader(salvaged{v, sectorSize}, start, end-start), make([]byte, min(end-start+1, scanBuffer)))
		return err
	})
}

func (d *Disk) adoptFile(start int64) error {
	if err := d.folder.rename(blocksDraftName, d.folder.fileFrom(start)); err != nil {
		return err
	}
	d.layout.cut(start)
	d.publish()
	return nil
}

func pageOf(position int64) int64 { return position - position%vfs.PageSize }
