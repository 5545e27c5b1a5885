package text

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"unicode/utf8"
)

// Input that would be read as lines of garbage is refused with one of these.
var (
	ErrMixed      = errors.New("the encoding changes here, as when files in UTF-8 and UTF-16 are joined; save each part as UTF-8, and join them again")
	ErrCompressed = errors.New("this is compressed data or an archive, not lines of text; unpack it first")
)

// ReadAll returns up to limit bytes, decoded as by [NewReader]. With ErrMixed come the lines
// before the change.
func ReadAll(r io.Reader, limit int64) ([]byte, error) {
	decoder := &reader{raw: r}
	content, err := io.ReadAll(io.LimitReader(decoder, limit))
	if err != nil {
		return nil, err
	}
	for start := 0; start < len(content); {
		line := content[start:]
		end := lineEnd(line)
		if end >= 0 {
			line = line[:end]
		}
		if decoder.isInAnotherEncoding(line, end < 0) {
			return content[:start], ErrMixed
		}
		start += len(line) + 1
	}
	return content, nil
}

// isInAnotherEncoding judges a decoded line, which is open if it has no ending.
func (r *reader) isInAnotherEncoding(line []byte, open bool) bool {
	if r.wide == nil {
		return isWideText(line)
	}
	// A line ending in another encoding does not end a line, so it shows in that line's bytes.
	if !open && !bytes.ContainsFunc(line, mayHideEnding) {
		return false
	}
	raw, _ := r.wide.NewEncoder().Bytes(line) // what was decoded can be encoded
	oddByte := open && bytes.HasSuffix(line, []byte(string(utf8.RuneError)))
	swapped := bytes.HasPrefix(line, []byte("\ufffe")) || bytes.ContainsRune(line, '\n'<<8)
	return oddByte || swapped || hasNarrowLine(raw, open && r.wide == utf16LE)
}

func mayHideEnding(r rune) bool { return r>>8 == '\n' || r&0xff == '\n' }

// isWideText reports whether a line starts with four ASCII characters of UTF-16, or with a mark and one.
func isWideText(line []byte) bool {
	characters := 4
	if bytes.HasPrefix(line, []byte("\xff\xfe")) || bytes.HasPrefix(line, []byte("\xfe\xff")) {
		line, characters = line[2:], 1
	}
	if len(line) < 2*characters {
		return false
	}
	low := 0
	if line[0] == 0 {
		low = 1
	}
	for unit := range slices.Chunk(line[:2*characters], 2) {
		if unit[1-low] != 0 || !isASCIIText(unit[low]) {
			return false
		}
	}
	return true
}

// hasNarrowLine reports whether bytes hold a line of ASCII. Chinese in UTF-16 can look like
// a short one by chance, so that counts only at the very end of little-endian input, where
// the line feed would be the high byte of a character that is not Chinese.
func hasNarrowLine(raw []byte, atEnd bool) bool {
	const short, long = 4, 40
	run := 0
	for i, char := range raw {
		// Every other byte of kana is a '0', and of Gurmukhi a line feed.
		alternates := i >= 2 && raw[i-2] == char && (char == '0' && raw[i-1] > '9' || char == '\n' && raw[i-1] != '\r')
		switch {
		case alternates || !isASCIIText(char):
			run = 0
		case char == '\n' && (run >= long || run >= short && atEnd && i == len(raw)-1):
			return true
		default:
			run++
		}
	}
	return false
}

// isCompressed knows the first bytes of gzip, zstd, xz, lz4, zip and bzip2.
func isCompressed(start []byte) bool {
	has := func(magic string) bool { return bytes.HasPrefix(start, []byte(magic)) }
	return slices.ContainsFunc([]string{"\x1f\x8b\x08", "\x28\xb5\x2f\xfd", "\xfd7zXZ\x00", "\x04\x22\x4d\x18", "PK\x03\x04"}, has) ||
		has("BZh") && len(start) > 4 && bytes.HasPrefix(start[4:], []byte("1AY&SY"))
}
