// Package vfs is the little that the store needs of a file system, so that tests
// can put a disk that fails in its place.
package vfs

import (
	"errors"
	"io"
	"unsafe"
)

// PageSize is the unit of writing.
const PageSize = 4096

// ErrLocked means that somebody else holds a lock.
var ErrLocked = errors.New("in use by another node")

// FS is a file system. Only what was synced survives a loss of power: a file's
// content by [Writer.Sync], and a folder's names by SyncDir.
type FS interface {
	// MkdirAll makes a folder and its parents, durably.
	MkdirAll(dir string) error
	// Lock takes a lock that lasts until it is closed or the process ends.
	Lock(path string) (io.Closer, error)
	// List returns the size of each file in a folder, by name.
	List(dir string) (map[string]int64, error)
	OpenReader(path string) (Reader, error)
	// OpenWriter creates the file if need be, and keeps its content.
	OpenWriter(path string) (Writer, error)
	Rename(from, to string) error
	Remove(path string) error
	// Truncate cuts a file short. A crash may undo that.
	Truncate(path string, size int64) error
	SyncDir(dir string) error
	// Salt returns a number that nobody outside can guess. It is here so that a
	// simulated disk can make it repeatable.
	Salt() uint32
}

// Reader is a file that is open for reading.
type Reader interface {
	io.ReaderAt
	io.Closer
}

// Writer is a file that is open for writing. It is fastest with whole pages from
// [Pages], at offsets that are multiples of [PageSize].
type Writer interface {
	io.WriterAt
	Sync() error
	io.Closer
}

// Pages returns size zero bytes that start on a page boundary, as direct I/O needs.
func Pages(size int) []byte {
	const hugePageSize = 2 << 20
	if size < hugePageSize {
		return aligned(size, PageSize)
	}
	b := aligned(size, hugePageSize)
	preferHugePages(b)
	return b
}

func aligned(size, boundary int) []byte {
	b := make([]byte, size+boundary)
	skip := int(-uintptr(unsafe.Pointer(&b[0])) % uintptr(boundary))
	return b[skip : skip+size : skip+size]
}
