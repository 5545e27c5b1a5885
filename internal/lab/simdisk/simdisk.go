// Package simdisk is a disk in memory that loses or tears whatever was not synced,
// fails on demand and fills up. The same seed and calls give the same results.
package simdisk

import (
	"errors"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"syscall"

	"github.com/dbft/dbft/internal/node/store/vfs"
)

// The errors of a disk that fails, that is full, and of a file from before a crash.
var (
	ErrIO    error = syscall.EIO
	ErrFull  error = syscall.ENOSPC
	ErrStale       = errors.New("the process that opened the file is dead")
)

// Disk is a [vfs.FS]. Every folder exists, and is empty at first.
type Disk struct {
	mu  sync.Mutex
	rng *rand.Rand

	names    map[string]*inode // as a process sees them
	durable  map[string]*inode
	unsynced []nameChange // what is between the two
	locks    map[string]bool
	process  int // counts deaths, which close all files

	failIn   int // changes until failure, or negative
	capacity int64
	stats    Stats
}

// nameChange renames a file. Without from it creates, and without to it removes.
type nameChange struct {
	from, to string
	file     *inode
}

// Stats counts what was asked of a disk.
type Stats struct {
	// Changes are the calls that [Disk.FailAfter] counts, Syncs among them.
	Changes, Syncs int
	Written, Read  int64
	// Torn counts the writes of which a crash kept only a part, and Lost those of
	// which it kept nothing.
	Torn, Lost int
}

// New returns an empty disk.
func New(seed uint64) *Disk {
	return &Disk{
		rng:   rand.New(rand.NewPCG(seed, 0)),
		names: map[string]*inode{}, durable: map[string]*inode{}, locks: map[string]bool{},
		failIn: -1,
	}
}

// FailAfter lets n more changes (writes, syncs, new files, renames, removals, truncations)
// succeed. The later ones fail with [ErrIO], until Kill or Crash. A write that
// fails is partly done.
func (d *Disk) FailAfter(n int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.failIn = n
}

// SetCapacity makes writes fail with [ErrFull] that would take the files beyond
// this many bytes in all. 0 means no limit.
func (d *Disk) SetCapacity(bytes int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.capacity = bytes
}

// Stats returns the counts so far.
func (d *Disk) Stats() Stats {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.stats
}

// Kill is the death of the process. Files close and locks open. What was not
// synced stays readable, and at the mercy of a later Crash. Drop a store that was
// open, without closing it: a dead process does nothing more.
func (d *Disk) Kill() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.kill()
}

func (d *Disk) kill() {
	d.process, d.failIn = d.process+1, -1
	clear(d.locks)
}

// Crash is a loss of power. Each write that was not synced is kept, lost or torn,
// and each change of name kept or lost, all independently.
func (d *Disk) Crash() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.kill()
	for _, r := range d.unsynced {
		if d.rng.IntN(2) == 0 {
			r.apply(d.durable)
		}
	}
	d.names, d.unsynced = maps.Clone(d.durable), nil
	for _, name := range slices.Sorted(maps.Keys(d.names)) {
		d.names[name].crash(d.rng, &d.stats)
	}
}

func (r nameChange) apply(names map[string]*inode) {
	if names[r.from] == r.file {
		delete(names, r.from)
	}
	if r.to != "" {
		names[r.to] = r.file
	}
}

// change counts a change, and says whether it fails.
func (d *Disk) change(op, path string) error {
	d.stats.Changes++
	if d.failIn == 0 {
		return &fs.PathError{Op: op, Path: path, Err: ErrIO}
	}
	d.failIn--
	return nil
}

func (d *Disk) changeName(op string, r nameChange) error {
	if r.file == nil {
		return &fs.PathError{Op: op, Path: r.from, Err: fs.ErrNotExist}
	}
	if err := d.change(op, max(r.from, r.to)); err != nil {
		return err
	}
	r.apply(d.names)
	d.unsynced = append(d.unsynced, r)
	return nil
}

// MkdirAll implements [vfs.FS].
func (*Disk) MkdirAll(string) error { return nil }

// Lock implements [vfs.FS].
func (d *Disk) Lock(path string) (io.Closer, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.locks[path] {
		return nil, vfs.ErrLocked
	}
	d.locks[path] = true
	return &lock{d, path, d.process}, nil
}

type lock struct {
	disk    *Disk
	path    string
	process int
}

func (l *lock) Close() error {
	l.disk.mu.Lock()
	defer l.disk.mu.Unlock()
	if l.process == l.disk.process {
		delete(l.disk.locks, l.path)
	}
	return nil
}

// List implements [vfs.FS].
func (d *Disk) List(dir string) (map[string]int64, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	sizes := map[string]int64{}
	for path, file := range d.names {
		if filepath.Dir(path) == filepath.Clean(dir) {
			sizes[filepath.Base(path)] = int64(len(file.data))
		}
	}
	return sizes, nil
}

// OpenReader implements [vfs.FS].
func (d *Disk) OpenReader(path string) (vfs.Reader, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.names[path] == nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: fs.ErrNotExist}
	}
	return &handle{d, d.names[path], path, d.process}, nil
}

// OpenWriter implements [vfs.FS].
func (d *Disk) OpenWriter(path string) (vfs.Writer, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.names[path] == nil {
		if err := d.changeName("create", nameChange{to: path, file: new(inode)}); err != nil {
			return nil, err
		}
	}
	return &handle{d, d.names[path], path, d.process}, nil
}

// Rename implements [vfs.FS].
func (d *Disk) Rename(from, to string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.changeName("rename", nameChange{from, to, d.names[from]})
}

// Remove implements [vfs.FS].
func (d *Disk) Remove(path string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.changeName("remove", nameChange{from: path, file: d.names[path]})
}

// Truncate implements [vfs.FS]. It is durable at once, ahead of all that is not synced.
func (d *Disk) Truncate(path string, size int64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	f := d.names[path]
	if f == nil {
		return &fs.PathError{Op: "truncate", Path: path, Err: fs.ErrNotExist}
	}
	if err := d.change("truncate", path); err != nil {
		return err
	}
	f.truncate(int(size))
	return nil
}

// SyncDir implements [vfs.FS].
func (d *Disk) SyncDir(dir string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stats.Syncs++
	if err := d.change("sync", dir); err != nil {
		return err
	}
	var elsewhere []nameChange
	for _, r := range d.unsynced {
		if filepath.Dir(max(r.from, r.to)) == filepath.Clean(dir) {
			r.apply(d.durable)
		} else {
			elsewhere = append(elsewhere, r)
		}
	}
	d.unsynced = elsewhere
	return nil
}

// Salt implements [vfs.FS].
func (d *Disk) Salt() uint32 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.rng.Uint32()
}
