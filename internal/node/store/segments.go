package store

import (
	"errors"

	"github.com/dbft/dbft/internal/node/store/vfs"
)

// The block log is one stream of records, cut into files of equal size without
// regard to where records end. So a position alone tells the file and the offset.

// locate returns the segment of a position in the block log, and the offset in it.
func (f *folder) locate(position int64) (segment, offset int64) {
	return position / f.segmentSize, position % f.segmentSize
}

// eachSegment calls do for each piece of p, which belongs at position.
func (f *folder) eachSegment(p []byte, position int64, do func(piece []byte, segment, offset int64) error) (n int, err error) {
	for n < len(p) {
		segment, offset := f.locate(position + int64(n))
		size := int(min(int64(len(p)-n), f.segmentSize-offset))
		if err := do(p[n:n+size], segment, offset); err != nil {
			return n, err
		}
		n += size
	}
	return n, nil
}

func (f *folder) logDamage(position int64, problem string) error {
	segment, offset := f.locate(position)
	return f.damage(blocksName(segment), offset, problem)
}

// segmentWriter writes the block log's files, from front to back.
type segmentWriter struct {
	*folder
	file    vfs.Writer
	segment int64
}

func (w *segmentWriter) WriteAt(p []byte, position int64) (int, error) {
	return w.eachSegment(p, position, func(piece []byte, segment, offset int64) error {
		if w.file == nil || segment != w.segment {
			if err := w.turnTo(segment); err != nil {
				return err
			}
		}
		_, err := w.file.WriteAt(piece, offset)
		return err
	})
}

func (w *segmentWriter) turnTo(segment int64) error {
	if err := errors.Join(w.Sync(), w.Close()); err != nil {
		return err
	}
	file, err := w.fs.OpenWriter(w.path(blocksName(segment)))
	if err != nil {
		return err
	}
	w.file, w.segment = file, segment
	return w.fs.SyncDir(w.dir)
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
