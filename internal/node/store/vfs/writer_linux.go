package vfs

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// writeFlags make each write durable by itself: a Sync nearly always follows, and one
// call waits for the scheduler once where two would twice.
const writeFlags = unix.O_DSYNC

// directWriter bypasses the page cache where the file system allows it. Filling
// the cache with data that is synced at once costs more than the write itself.
type directWriter struct {
	*os.File
	direct bool
	// synced is false while the file may hold unsynced writes: an earlier process's,
	// or one that failed.
	synced bool
}

func newWriter(f *os.File) Writer {
	return &directWriter{File: f, direct: setFlags(f, unix.O_DIRECT) == nil}
}

// setFlags leaves O_DSYNC as it is, as F_SETFL always does.
func setFlags(f *os.File, flags int) error {
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, flags)
	return os.NewSyscallError("fcntl", err)
}

func (w *directWriter) WriteAt(p []byte, offset int64) (int, error) {
	n, err := writeAt(w.File, p, offset)
	if w.direct && errors.Is(err, unix.EINVAL) { // not aligned as this device wants it
		w.direct = false
		if err = setFlags(w.File, 0); err == nil {
			n, err = writeAt(w.File, p, offset)
		}
	}
	w.synced = w.synced && err == nil
	return n, err
}

func (w *directWriter) Sync() error {
	if w.synced {
		return nil
	}
	err := w.File.Sync()
	w.synced = err == nil
	return err
}

// preferHugePages asks for b to be contiguous in memory, so that a direct write from it
// is one piece for the device, not hundreds. Nothing is lost if the kernel declines.
func preferHugePages(b []byte) {
	_ = unix.Madvise(b, unix.MADV_HUGEPAGE)
	_ = unix.Madvise(b, unix.MADV_COLLAPSE)
}
