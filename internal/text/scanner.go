package text

import (
	"bytes"
	"errors"
	"fmt"
	"io"
)

// ErrTooLong is the cause of a Scanner's error at a line over its limit.
var ErrTooLong = errors.New("line is too long")

// Chunks grow from the first size to the last, so that a short input costs little.
const firstChunkSize, chunkSize = 1 << 10, 64 << 10

// Scanner reads the lines of a text, decoded as by [NewReader]. LF, CRLF and CR
// end a line, the last line needs no ending, and empty lines are skipped.
type Scanner struct {
	name  string
	r     *reader
	limit int

	unread  []byte // what was read and not yet scanned; its capacity takes the next read
	checked int    // this many bytes of unread hold no line ending
	afterCR bool   // an LF that comes next belongs to the last line's ending
	chunk   int    // the size of the last chunk
	line    []byte
	open    bool // the line has no ending
	number  int
	err     error
}

// NewScanner scans r, which errors call name, for lines of at most limit bytes.
func NewScanner(name string, r io.Reader, limit int) *Scanner {
	return &Scanner{name: name, r: &reader{raw: r}, limit: limit}
}

// Scan moves to the next line, and reports whether there is one.
func (s *Scanner) Scan() bool {
	for {
		if !s.cut() {
			if s.err != nil {
				return false
			}
			s.fill()
			continue
		}
		if err := s.checkLine(); err != nil {
			s.unread, s.line = nil, nil
			s.err = fmt.Errorf("%s:%d: %w", s.name, s.number, err)
			return false
		}
		if len(s.line) > 0 {
			return true
		}
	}
}

func (s *Scanner) checkLine() error {
	switch {
	case s.number == 1 && isCompressed(s.line):
		return ErrCompressed
	case s.r.isInAnotherEncoding(s.line, s.open):
		return ErrMixed
	case len(s.line) > s.limit:
		return fmt.Errorf("%w: the limit is %d bytes", ErrTooLong, s.limit)
	}
	return nil
}

// Bytes returns the line without its ending. The caller may keep it: the Scanner
// never writes to it again.
func (s *Scanner) Bytes() []byte { return s.line }

// Line returns the line's number, counting from 1 and including empty lines.
func (s *Scanner) Line() int { return s.number }

// Ready reports whether a whole line is at hand, so that Scan will not wait for
// input. A caller that gathers lines should pass them on when it is false.
func (s *Scanner) Ready() bool { return lineEnd(bytes.TrimLeft(s.unread, "\r\n")) >= 0 }

// Err returns the error that ended the scan, or nil at the end of the input.
func (s *Scanner) Err() error {
	if errors.Is(s.err, io.EOF) {
		return nil
	}
	return s.err
}

// cut takes the next line off unread, if it is complete or already too long.
func (s *Scanner) cut() bool {
	if s.afterCR && len(s.unread) > 0 {
		s.unread, s.afterCR = bytes.TrimPrefix(s.unread, []byte{'\n'}), false
	}
	if i := lineEnd(s.unread[s.checked:]); i >= 0 {
		end := s.checked + i
		s.afterCR = s.unread[end] == '\r'
		s.line, s.unread = s.unread[:end:end], s.unread[end+1:]
	} else if end := len(s.unread); end > s.limit || end > 0 && errors.Is(s.err, io.EOF) {
		s.line, s.unread, s.open = s.unread[:end:end], nil, true
	} else {
		s.checked = end
		return false
	}
	s.checked = 0
	s.number++
	return true
}

// fill reads once, into a fresh chunk if the last is full.
func (s *Scanner) fill() {
	size := len(s.unread)
	if size == cap(s.unread) {
		s.chunk = min(max(2*s.chunk, firstChunkSize), chunkSize)
		s.unread = append(make([]byte, 0, max(s.chunk, 2*size)), s.unread...)
	}
	n, err := s.r.Read(s.unread[size:cap(s.unread)])
	s.unread, s.err = s.unread[:size+n], err
}

func lineEnd(b []byte) int {
	for i, c := range b {
		if c == '\n' || c == '\r' {
			return i
		}
	}
	return -1
}
