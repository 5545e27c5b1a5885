//go:build (amd64 || arm64) && !go1.27

package vfs

import (
	"io"
	"os"
	"runtime"
	"syscall"
	"unsafe"
)

// A goroutine in a system call keeps its processor until the runtime's monitor
// notices, so on a small machine a few synced writes idle all cores. These two, which
// the runtime has undertaken to keep, hand the processor over at once. The build tag
// names the versions that this was tested with; others use the plain call.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

// pwrite may not grow its stack, nor call the race detector, between the two.
//
//go:nosplit
//go:norace
func pwrite(fd uintptr, p *byte, size int, offset int64) (int, syscall.Errno) {
	entersyscallblock()
	n, _, errno := syscall.RawSyscall6(syscall.SYS_PWRITE64, fd, uintptr(unsafe.Pointer(p)), uintptr(size), uintptr(offset), 0, 0)
	exitsyscall()
	return int(n), errno
}

func writeAt(f *os.File, p []byte, offset int64) (written int, err error) {
	defer runtime.KeepAlive(f)
	for written < len(p) {
		switch n, errno := pwrite(f.Fd(), &p[written], len(p)-written, offset+int64(written)); {
		case errno == syscall.EINTR:
		case errno != 0:
			return written, &os.PathError{Op: "write", Path: f.Name(), Err: errno}
		case n == 0:
			return written, io.ErrShortWrite
		default:
			written += n
		}
	}
	return written, nil
}
