package vfs

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// directWriter bypasses the page cache where the file system allows it. Filling
// the cache with data that is synced at once costs more than the write itself.
type directWriter struct {
	*os.File
	direct bool
}

func newWriter(f *os.File) Writer {
	return &directWriter{File: f, direct: setFlags(f, unix.O_DIRECT) == nil}
}

func setFlags(f *os.File, flags int) error {
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, flags)
	return os.NewSyscallError("fcntl", err)
}

func (w *directWriter) WriteAt(p []byte, offset int64) (int, error) {
	n, err := w.File.WriteAt(p, offset)
	if !w.direct || !errors.Is(err, unix.EINVAL) {
		return n, err
	}
	// The write is not aligned as this device wants it.
	w.direct = false
	if err := setFlags(w.File, 0); err != nil {
		return n, err
	}
	return w.File.WriteAt(p, offset)
}

// Sync leaves out the file's times, which would cost a write of their own.
func (w *directWriter) Sync() error {
	for {
		err := unix.Fdatasync(int(w.Fd()))
		if err == nil {
			return nil
		}
		if !errors.Is(err, unix.EINTR) {
			return &os.PathError{Op: "sync", Path: w.Name(), Err: err}
		}
	}
}
