package simdisk

import (
	"bytes"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
)

const sectorSize = 512

// inode is a file's content, as a process sees it and as the disk holds it.
type inode struct {
	data, durable []byte
	dirty         []span
	spoilt        []int // where unreadable sectors start
}

type span struct{ start, end int }

func writeAt(file, p []byte, offset int) []byte {
	if len(p) == 0 {
		return file
	}
	file = append(file, make([]byte, max(offset+len(p)-len(file), 0))...)
	copy(file[offset:], p)
	return file
}

func (f *inode) persist(start, end int) { f.durable = writeAt(f.durable, f.data[start:end], start) }

func (f *inode) truncate(size int) {
	f.data, f.durable = f.data[:min(size, len(f.data))], f.durable[:min(size, len(f.durable))]
	for i, w := range f.dirty {
		f.dirty[i] = span{min(w.start, size), min(w.end, size)}
	}
}

func (f *inode) crash(rng *rand.Rand, stats *Stats) {
	for _, w := range f.dirty {
		f.tear(w, rng, stats)
	}
	f.data, f.dirty = append(f.data[:0], f.durable...), nil
}

func (f *inode) tear(w span, rng *rand.Rand, stats *Stats) {
	// Aim at the bytes that the write changes, not at the padding round them.
	changes := func(i int) bool {
		return i < len(f.durable) && f.data[i] != f.durable[i] || i >= len(f.durable) && f.data[i] != 0
	}
	first, end := w.start, w.end
	for first < end && !changes(first) {
		first++
	}
	for first < end && !changes(end-1) {
		end--
	}
	switch cut := first + rng.IntN(end-first+1); rng.IntN(5) {
	case 0:
		f.persist(w.start, w.end)
	case 1:
		f.persist(w.start, cut)
	case 2:
		f.persist(cut, w.end)
	case 3:
		for start := w.start; start < w.end; start += sectorSize {
			if rng.IntN(2) == 0 {
				f.persist(start, min(start+sectorSize, w.end))
			}
		}
	default:
		stats.Lost++
		return
	}
	if first < end && (end > len(f.durable) || !bytes.Equal(f.data[first:end], f.durable[first:end])) {
		stats.Torn++
	}
}

// handle is an open file.
type handle struct {
	disk    *Disk
	file    *inode
	path    string
	process int
}

func (h *handle) ReadAt(p []byte, offset int64) (int, error) {
	h.disk.mu.Lock()
	defer h.disk.mu.Unlock()
	if !h.file.isReadable(span{int(offset), int(offset) + len(p)}) {
		return 0, &fs.PathError{Op: "read", Path: h.path, Err: ErrIO}
	}
	n := copy(p, h.file.data[min(offset, int64(len(h.file.data))):])
	if h.disk.stats.Read += int64(n); n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (h *handle) WriteAt(p []byte, offset int64) (int, error) {
	d, f := h.disk, h.file
	d.mu.Lock()
	defer d.mu.Unlock()
	if h.process != d.process {
		return 0, ErrStale
	}
	err := d.change("write", h.path)
	if err != nil {
		p = p[:d.rng.IntN(len(p)+1)]
	}
	if d.capacity > 0 {
		if room := int64(len(f.data)) + max(d.capacity-d.used(), 0) - offset; room < int64(len(p)) {
			p, err = p[:max(room, 0)], &fs.PathError{Op: "write", Path: h.path, Err: ErrFull}
		}
	}
	if len(p) > 0 {
		f.data = writeAt(f.data, p, int(offset))
		f.dirty = append(f.dirty, span{int(offset), int(offset) + len(p)})
		f.remap(f.dirty[len(f.dirty)-1])
		d.stats.Written += int64(len(p))
	}
	return len(p), err
}

// Sync, when it fails, does as Linux does: what did not reach the disk stays
// readable, and no later sync writes it.
func (h *handle) Sync() error {
	d, f := h.disk, h.file
	d.mu.Lock()
	defer d.mu.Unlock()
	if h.process != d.process {
		return ErrStale
	}
	d.stats.Syncs++
	err := d.change("sync", h.path)
	for _, w := range f.dirty {
		if err == nil {
			f.persist(w.start, w.end)
		} else {
			f.tear(w, d.rng, &d.stats)
		}
	}
	f.dirty = f.dirty[:0]
	return err
}

func (*handle) Close() error { return nil }

func (d *Disk) used() (bytes int64) {
	for _, f := range d.names {
		bytes += int64(len(f.data))
	}
	return bytes
}

// Used returns the size of all files together.
func (d *Disk) Used() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.used()
}

// ReadFile returns a copy of a file, or nil if there is none.
func (d *Disk) ReadFile(path string) []byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	if f := d.names[path]; f != nil {
		return slices.Clone(f.data)
	}
	return nil
}

// WriteFile replaces a file durably, as damage from outside would.
func (d *Disk) WriteFile(path string, content []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f := &inode{data: slices.Clone(content), durable: slices.Clone(content)}
	d.names[path], d.durable[path] = f, f
}
