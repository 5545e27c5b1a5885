package store

import (
	"errors"
	"io"
	"io/fs"
	"syscall"
)

// read is readAt, but takes what the disk cannot read for damage. A file that merely does not
// open, for want of descriptors or of permission, is not damaged.
func (f *folder) read(name string, p []byte, offset int64) error {
	err := f.readAt(name, p, offset)
	if failed, ok := errors.AsType[*fs.PathError](err); ok && (failed.Op == "read" || errors.Is(err, syscall.EIO)) {
		return f.damage(name, offset, "it cannot be read: "+failed.Err.Error())
	}
	return err
}

// sectorSize is the least that a disk loses at once.
const sectorSize = 512

// salvaged reads zeros in place of the units, pages or sectors, that are missing or unreadable.
// Zeros fail their checksums, so the damage is still found.
type salvaged struct {
	from io.ReaderAt
	unit int64
}

func (s salvaged) ReadAt(p []byte, offset int64) (int, error) {
	if n, err := s.from.ReadAt(p, offset); !errors.Is(err, ErrDamaged) {
		return n, err
	}
	clear(p)
	for n := 0; n < len(p); {
		at := offset + int64(n)
		size := min(len(p)-n, int(s.unit-at%s.unit))
		if _, err := s.from.ReadAt(p[n:n+size], at); unlessDamage(err) != nil {
			return n, err
		}
		n += size
	}
	return len(p), nil
}
