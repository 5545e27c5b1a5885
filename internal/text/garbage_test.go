package text_test

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"

	"github.com/dbft/dbft/internal/text"
)

func saved(enc encoding.Encoding, content string) string {
	encoded, _ := enc.NewEncoder().String(content)
	return encoded
}

func TestJoinedFilesAreReadRightlyOrRefusedWhereTheEncodingChanges(t *testing.T) {
	encodings := []struct {
		encoding.Encoding
		family string
	}{
		{encoding.Nop, "UTF-8"}, {unicode.UTF8BOM, "UTF-8"},
		{unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "LE"}, {unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), "LE"},
		{unicode.UTF16(unicode.BigEndian, unicode.UseBOM), "BE"}, {unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), "BE"},
	}
	for i, a := range encodings {
		for k, b := range encodings {
			for _, middle := range []string{strings.Repeat("second,", 6), strings.Repeat("second,", 7)} { // of even and of odd length
				for _, last := range []string{"", "third\n"} {
					joined := saved(a, "first\n") + saved(b, middle+"\n")
					if last != "" {
						joined += saved(a, last)
					}
					want, wantErr := strings.Fields("first "+middle+" "+last), error(nil)
					if a.family != b.family {
						want, wantErr = want[:1], text.ErrMixed
					}
					isAsWanted := func(line, want string) bool { return strings.TrimPrefix(line, "\ufeff") == want }
					if lines, _, err := scanAll(strings.NewReader(joined), 200); !slices.EqualFunc(lines, want, isAsWanted) || !errors.Is(err, wantErr) {
						t.Errorf("encodings %d and %d, %q: lines %+q, %v", i, k, middle+last, lines, err)
					}
					if content, err := text.ReadAll(strings.NewReader(joined), 1000); !errors.Is(err, wantErr) || err != nil && string(content) != "first\n" {
						t.Errorf("encodings %d and %d, %q: content %+q, %v", i, k, middle+last, content, err)
					}
				}
			}
		}
	}
}

func TestUTF16ThatLooksLikeBytesOfASCIIIsRead(t *testing.T) {
	for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
		for _, last := range []string{"上海", "晚上", "今天晚上", "中华中华中华中华中华中华上", "あいうえおかきくけこさしすせそ上", "ਪੰਜਾਬੀ", "ਜਾਣਕਾਰੀਜਾਣਕਾਰੀਜਾਣਕਾਰੀ", "《史记》", "Привет", "a 一个"} {
			lines, _, err := scanAll(strings.NewReader(saved(unicode.UTF16(order, unicode.UseBOM), last+"\n"+last)), 100)
			if err != nil || !slices.Equal(lines, []string{last, last}) {
				t.Errorf("%s: lines %q, %v", last, lines, err)
			}
		}
	}
}

func TestOnlyTheFirstByteOrderMarkIsDropped(t *testing.T) {
	lines, _, err := scanAll(strings.NewReader("\ufeff\ufeffa\n\ufeffb\n\ufeff\n"), 100)
	if err != nil || !slices.Equal(lines, []string{"\ufeffa", "\ufeffb", "\ufeff"}) {
		t.Errorf("lines %+q, %v", lines, err)
	}
}

func TestShortLineThatAShellAppendsToUTF16IsRefused(t *testing.T) {
	for _, appended := range []string{"b\n\n", "four\n", "three\n"} {
		joined := saved(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "first\n") + appended
		if lines, _, err := scanAll(strings.NewReader(joined), 100); len(lines) != 1 || !errors.Is(err, text.ErrMixed) {
			t.Errorf("%q: lines %+q, %v", appended, lines, err)
		}
	}
}

func TestCompressedInputIsRefused(t *testing.T) {
	for _, start := range []string{"\x1f\x8b\x08\x00", "\x28\xb5\x2f\xfd", "PK\x03\x04", "BZh91AY&SY"} {
		if lines, _, err := scanAll(strings.NewReader(start+"\nmore"), 100); lines != nil || !errors.Is(err, text.ErrCompressed) {
			t.Errorf("%q: lines %q, %v", start, lines, err)
		}
	}
}
