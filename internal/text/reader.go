// Package text reads files as editors, shells and spreadsheets save them: with or
// without a byte-order mark, as UTF-8 or UTF-16, and with any kind of line ending.
package text

import (
	"bufio"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

var (
	utf16LE = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	utf16BE = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
)

// marks lists the byte-order marks. UTF-32's come first: one starts like UTF-16's.
var marks = []struct {
	bytes    string
	encoding encoding.Encoding // nil leaves the bytes as they are
}{
	{"\xff\xfe\x00\x00", utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)},
	{"\x00\x00\xfe\xff", utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)},
	{"\xff\xfe", utf16LE},
	{"\xfe\xff", utf16BE},
	{"\xef\xbb\xbf", nil},
}

// NewReader returns r without its byte-order mark, and turned into UTF-8 if it is
// UTF-16 or UTF-32. UTF-16 without a mark is recognised if it starts with ASCII
// text. Other bytes pass unchanged. Nothing is read before the first Read.
func NewReader(r io.Reader) io.Reader { return &reader{raw: r} }

type reader struct {
	raw     io.Reader
	decoded io.Reader
	// wide is the encoding that is decoded, if any.
	wide encoding.Encoding
}

func (r *reader) Read(p []byte) (int, error) {
	if r.decoded == nil {
		buffered := bufio.NewReader(&stickyReader{r: r.raw})
		r.decoded = buffered
		if r.wide = detect(buffered); r.wide != nil {
			r.decoded = r.wide.NewDecoder().Reader(buffered)
		}
	}
	return r.decoded.Read(p)
}

// detect consumes a byte-order mark, and returns the encoding to decode, if any.
func detect(r *bufio.Reader) encoding.Encoding {
	for _, m := range marks {
		if startsWith(r, m.bytes) {
			_, _ = r.Discard(len(m.bytes)) // cannot fail: the bytes are buffered
			return m.encoding
		}
	}
	switch {
	case startsWithWideASCII(r, 0):
		return utf16LE
	case startsWithWideASCII(r, 1):
		return utf16BE
	}
	return nil
}

// startsWith looks ahead a byte at a time, so that a short line typed at a
// terminal does not wait for the next one.
func startsWith(r *bufio.Reader, prefix string) bool {
	for i := range len(prefix) {
		if head, err := r.Peek(i + 1); err != nil || head[i] != prefix[i] {
			return false
		}
	}
	return true
}

// startsWithWideASCII reports whether r opens with four ASCII characters (or
// holds just two or three) of two bytes each, the one at offset low being the
// character and the other zero.
func startsWithWideASCII(r *bufio.Reader, low int) bool {
	for unit := range 4 {
		head, err := r.Peek(2*unit + 2)
		if err != nil {
			return unit >= 2 && len(head) == 2*unit
		}
		if char, high := head[2*unit+low], head[2*unit+1-low]; high != 0 || !isASCIIText(char) {
			return false
		}
	}
	return true
}

func isASCIIText(char byte) bool {
	return char >= ' ' && char <= '~' || char == '\t' || char == '\n' || char == '\r'
}

// stickyReader repeats its first error, which bufio.Reader.Peek would use up.
type stickyReader struct {
	r   io.Reader
	err error
}

func (s *stickyReader) Read(p []byte) (n int, _ error) {
	if s.err == nil {
		n, s.err = s.r.Read(p)
	}
	return n, s.err
}
