package snapshot

import (
	"errors"
	"fmt"
	"io"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// ErrDamaged means that a snapshot's file does not hold what was written.
var ErrDamaged = errors.New("damaged snapshot")

// file is one part of a snapshot. It is never changed.
type file struct {
	*manifest
	part Part
	path string
}

// readManifest reads the root of a file, and as many of its pages as are right.
func readManifest(in io.ReaderAt, id ID) (m *manifest, isWhole bool, err error) {
	root := make([]byte, rootSize)
	if _, err := in.ReadAt(root, 0); err != nil {
		return nil, false, err
	}
	if m, err = parseRoot(root, id); err != nil {
		return nil, false, err
	}
	isWhole = true
	for number := 1; number <= m.pages(); number++ {
		_, err := m.read(in, number, m.page(number))
		isWhole = isWhole && err == nil
	}
	return m, isWhole, nil
}

// read reads a page or a chunk, into buf if that has room, and checks it.
func (m *manifest) read(in io.ReaderAt, number int, buf []byte) ([]byte, error) {
	offset, size := m.place(number)
	if cap(buf) < size {
		buf = make([]byte, size)
	}
	if _, err := in.ReadAt(buf[:size], offset); err != nil {
		return nil, err
	}
	if instance.Sum(buf[:size]) != m.digest(number) {
		return nil, fmt.Errorf("the piece at offset %d does not match its digest", offset)
	}
	return buf[:size], nil
}

// pieceWriter writes pieces as whole pages.
type pieceWriter struct {
	vfs.Writer
	buf []byte
}

func (w *pieceWriter) put(data []byte, offset int64) error {
	padded := w.buf[:wholePages(uint64(len(data)))]
	clear(padded[copy(padded, data):])
	_, err := w.WriteAt(padded, offset)
	return err
}

// streamWriter cuts a stream into chunks, and writes each as soon as it is full.
type streamWriter struct {
	*pieceWriter
	label
	filled  int // bytes of the next chunk, which gathers in buf
	digests []byte
	err     error
}

func (w *streamWriter) Write(p []byte) (written int, err error) {
	for written < len(p) && w.err == nil {
		n := copy(w.buf[w.filled:w.ChunkSize], p[written:])
		if w.filled, written = w.filled+n, written+n; w.filled == int(w.ChunkSize) {
			w.endChunk()
		}
	}
	return written, w.err
}

func (w *streamWriter) endChunk() {
	digest := instance.Sum(w.buf[:w.filled])
	w.digests, w.err = append(w.digests, digest[:]...), w.put(w.buf[:w.filled], int64(rootSize+w.Size))
	w.Size, w.filled = w.Size+uint64(w.filled), 0
}

// finish writes the rest, and the manifest.
func (w *streamWriter) finish() (*manifest, error) {
	if w.filled > 0 && w.err == nil {
		w.endChunk()
	}
	m, err := newManifest(w.label, w.digests)
	if err = errors.Join(w.err, err); err != nil {
		return nil, err
	}
	for number := 1; number <= m.pages(); number++ {
		offset, _ := m.place(number)
		if err := w.put(m.page(number), offset); err != nil {
			return nil, err
		}
	}
	return m, w.put(m.root, 0)
}

// Stream reads a part's bytes. It checks each chunk before it gives out any of it.
type Stream struct {
	shelf *Shelf
	file  *file
	in    vfs.Reader
	next  int
	buf   []byte
	rest  []byte
	err   error
}

func (s *Stream) Read(p []byte) (int, error) {
	if len(s.rest) == 0 {
		if s.err != nil {
			return 0, s.err
		} else if s.next == s.file.pieces() {
			return 0, io.EOF
		}
		var err error
		if s.buf, err = s.file.read(s.in, s.next, s.buf); err != nil {
			s.err = s.shelf.discard(s.file, err)
			return 0, s.err
		}
		s.next, s.rest = s.next+1, s.buf
	}
	n := copy(p, s.rest)
	s.rest = s.rest[n:]
	return n, nil
}

// Close returns ErrDamaged if a read has, whatever the reader made of that.
func (s *Stream) Close() error { return errors.Join(s.err, s.in.Close()) }
