package store

import (
	"io"

	"github.com/dbft/dbft/internal/node/store/vfs"
)

// maxWrite bounds an appender's buffer, and so one write.
const maxWrite = 2 << 20

// appender turns appends into writes of whole, aligned pages. It pads the last
// page with zeros, and writes it again when more has come.
type appender struct {
	out   vfs.Writer
	start int64  // where buf belongs, on a page boundary
	buf   []byte // what is not yet written, or is on an unfinished page
	err   error  // the first failure, which sync reports
}

// resumeAppender continues a file after its first length bytes.
func resumeAppender(out vfs.Writer, in io.ReaderAt, length int64) (*appender, error) {
	used := length % vfs.PageSize
	a := &appender{out: out, start: length - used, buf: vfs.Pages(vfs.PageSize)[:used]}
	if used > 0 {
		if _, err := in.ReadAt(a.buf, a.start); err != nil {
			return nil, err
		}
	}
	return a, nil
}

func (a *appender) end() int64 { return a.start + int64(len(a.buf)) }

func (a *appender) write(p []byte) {
	for len(p) > 0 && a.err == nil {
		n := min(len(p), maxWrite-len(a.buf))
		if need := len(a.buf) + n; need > cap(a.buf) {
			a.buf = append(vfs.Pages(min(wholePages(2*need), maxWrite))[:0], a.buf...)
		}
		a.buf, p = append(a.buf, p[:n]...), p[n:]
		if len(a.buf) == maxWrite {
			a.flush()
		}
	}
}

// Write implements [io.Writer].
func (a *appender) Write(p []byte) (int, error) {
	a.write(p)
	return len(p), a.err
}

func (a *appender) flush() {
	if len(a.buf) == 0 || a.err != nil {
		return
	}
	padded := a.buf[:wholePages(len(a.buf))]
	clear(padded[len(a.buf):])
	_, a.err = a.out.WriteAt(padded, a.start)
	finished := len(a.buf) - len(a.buf)%vfs.PageSize
	a.start += int64(finished)
	a.buf = a.buf[:copy(a.buf, a.buf[finished:])]
}

// sync makes everything that was written durable.
func (a *appender) sync() error {
	if a.flush(); a.err == nil {
		a.err = a.out.Sync()
	}
	return a.err
}

func wholePages(size int) int { return (size + vfs.PageSize - 1) / vfs.PageSize * vfs.PageSize }
