package store

import (
	"errors"

	"github.com/dbft/dbft/internal/node/store/vfs"
)

// The block log is one stream of records, divided into segments of equal size without regard to
// where records end. Each segment is a file, or in a store that prunes is cut into several.

// eachFile calls do for each piece of p, which belongs at position, with the start of its file and the offset in that.
func (l *layout) eachFile(p []byte, position, segmentSize int64, do func(piece []byte, start, offset int64) error) (n int, err error) {
	for n < len(p) {
		at := position + int64(n)
		start, end := l.fileAt(at, segmentSize)
		size := int(min(int64(len(p)-n), end-at))
		if err := do(p[n:n+size], start, at-start); err != nil {
			return n, err
		}
		n += size
	}
	return n, nil
}

func (v *view) logDamage(position int64, problem string) error {
	start, _ := v.fileAt(position, v.segmentSize)
	return v.damage(v.fileFrom(start), position-start, problem)
}

// segmentWriter writes the block log's files, from front to back.
type segmentWriter struct {
	disk    *Disk
	written int64 // a cut before it would hide what is there
	file    vfs.Writer
	start   int64 // of the file
}

func (w *segmentWriter) WriteAt(p []byte, position int64) (int, error) {
	d, end := w.disk, position+int64(len(p))
	if size := d.retention.fileSize(d.folder.segmentSize); size > 0 {
		for cut := (w.written + size - 1) / size * size; cut < end; cut += size {
			if cut%d.folder.segmentSize != 0 {
				d.layout.cut(cut)
			}
		}
	}
	unwritten := w.written
	w.written = end
	return d.layout.eachFile(p, position, d.folder.segmentSize, func(piece []byte, start, offset int64) error {
		if w.file == nil || start != w.start {
			if err := w.turnTo(start, start >= unwritten); err != nil {
				return err
			}
		}
		_, err := w.file.WriteAt(piece, offset)
		return err
	})
}

func (w *segmentWriter) turnTo(start int64, isNew bool) error {
	if err := errors.Join(w.Sync(), w.Close()); err != nil {
		return err
	}
	d, f := w.disk, w.disk.folder
	if isNew && len(d.spares) > 0 {
		_ = f.fs.Rename(f.path(d.spares[0]), f.path(f.fileFrom(start))) // or else the file is made, and a sweep removes the spare
		d.spares = d.spares[1:]
	}
	file, err := f.fs.OpenWriter(f.path(f.fileFrom(start)))
	if err != nil {
		return err
	}
	w.file, w.start = file, start
	return f.fs.SyncDir(f.dir)
}

func (w *segmentWriter) Sync() error {
	if w.file == nil {
		return nil
	}
	return w.file.Sync()
}

func (w *segmentWriter) Close() error {
	file := w.file
	if w.file = nil; file == nil {
		return nil
	}
	return file.Close()
}
