package text_test

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"pgregory.net/rapid"

	"github.com/dbft/dbft/internal/text"
)

func scanAll(r io.Reader, limit int) (lines []string, numbers []int, err error) {
	s := text.NewScanner("in.txt", r, limit)
	var kept [][]byte // converted last, to show that later reads leave them alone
	for s.Scan() {
		kept, numbers = append(kept, s.Bytes()), append(numbers, s.Line())
	}
	for _, line := range kept {
		lines = append(lines, string(line))
	}
	return lines, numbers, s.Err()
}

func TestEncodingsAndEndingsGiveTheSameLines(t *testing.T) {
	encodings := map[string]encoding.Encoding{
		"UTF-8":             encoding.Nop,
		"UTF-8 with a mark": unicode.UTF8BOM,
		"UTF-16LE":          unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":          unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"UTF-16LE, no mark": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		"UTF-16BE, no mark": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"UTF-32LE":          utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
		"UTF-32BE":          utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	}
	want := []string{"first", "ünï 世界 🙂", "first", " "}
	for name, enc := range encodings {
		for _, ending := range []string{"\n", "\r\n", "\r"} {
			saved, err := enc.NewEncoder().String(strings.Join(slices.Insert(slices.Clone(want), 2, ""), ending))
			if err != nil {
				t.Fatal(err)
			}
			for _, r := range []io.Reader{strings.NewReader(saved), iotest.OneByteReader(strings.NewReader(saved))} {
				lines, numbers, err := scanAll(r, 100)
				if err != nil || !slices.Equal(lines, want) || !slices.Equal(numbers, []int{1, 2, 4, 5}) {
					t.Errorf("%s with %q: lines %q numbered %v, %v", name, ending, lines, numbers, err)
				}
			}
		}
	}
}

func TestOtherBytesPassUnchanged(t *testing.T) {
	for _, line := range []string{"caf\xe9", "a\x00b", "a\x00", "\x00", "\xff", "\xef\xbb", "x\xef\xbb\xbf", "a\x00b\x00c\x01d\x00"} {
		for _, ending := range []string{"", "\n"} {
			if lines, _, err := scanAll(strings.NewReader(line+ending), 100); err != nil || !slices.Equal(lines, []string{line}) {
				t.Errorf("%q gave %q, %v", line+ending, lines, err)
			}
		}
	}
}

func TestScannerAgreesWithSplitting(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		pieces := rapid.SliceOf(rapid.SampledFrom([]string{"a", "bc", "\n", "\r", strings.Repeat("x", 40_000)})).Draw(t, "pieces")
		input := strings.Join(pieces, "")
		want := strings.FieldsFunc(input, func(r rune) bool { return r == '\n' || r == '\r' })
		if lines, _, err := scanAll(iotest.DataErrReader(strings.NewReader(input)), len(input)); err != nil || !slices.Equal(lines, want) {
			t.Fatalf("%d lines and %v, want %d", len(lines), err, len(want))
		}
	})
}

type endless struct{}

func (endless) Read(p []byte) (int, error) { return copy(p, "xxxxxxxxxxxxxxxx"), nil }

func TestLineOverTheLimit(t *testing.T) {
	for _, rest := range []io.Reader{strings.NewReader("123456\nmore\n"), strings.NewReader("123456"), endless{}} {
		lines, _, err := scanAll(io.MultiReader(strings.NewReader("12345\r\n\r\n"), rest), 5)
		if !slices.Equal(lines, []string{"12345"}) || !errors.Is(err, text.ErrTooLong) || !strings.HasPrefix(err.Error(), "in.txt:3: ") {
			t.Errorf("lines %q, error %v", lines, err)
		}
	}
}

func TestReadErrorYieldsNoPartialLine(t *testing.T) {
	broken := errors.New("broken")
	lines, _, err := scanAll(io.MultiReader(strings.NewReader("whole\nhal"), iotest.ErrReader(broken)), 100)
	if !slices.Equal(lines, []string{"whole"}) || !errors.Is(err, broken) {
		t.Errorf("lines %q, error %v", lines, err)
	}
}

// terminal gives what was typed, and fails the test where a real one would wait.
type terminal struct {
	t     *testing.T
	typed string
}

func (r *terminal) Read(p []byte) (int, error) {
	if r.typed == "" {
		r.t.Fatal("read past the end of a whole line")
	}
	n := copy(p, r.typed)
	r.typed = r.typed[n:]
	return n, nil
}

func TestWholeLineDoesNotWaitForMore(t *testing.T) {
	for _, typed := range []string{"a\n", "a\r", "a\n\r\nunfinished"} {
		s := text.NewScanner("stdin", &terminal{t, typed}, 100)
		if !s.Scan() || string(s.Bytes()) != "a" || s.Ready() {
			t.Errorf("%q: line %q, ready %v", typed, s.Bytes(), s.Ready())
		}
	}
	if s := text.NewScanner("stdin", &terminal{t, "a\n\nb\n"}, 100); !s.Scan() || !s.Ready() {
		t.Error("the second line is at hand, but the scanner is not ready")
	}
}

func TestInputGathersLinesWhileItsCallerIsBusyAndNoFurther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		stdin, typing := io.Pipe()
		var typed atomic.Int32
		go func() {
			defer typing.Close()
			for _, line := range []string{"first", "a", "b", "c", "d", "eeeeee", "ff", "g", "h"} {
				fmt.Fprintln(typing, line)
				typed.Add(1)
				time.Sleep(time.Second)
			}
		}()
		input, err := text.Source{Files: []string{text.Stdin}, Stdin: stdin, MaxLine: 9, BatchLines: 3, BatchBytes: 4}.Open(t.Context())
		if time.Sleep(time.Hour); err != nil || typed.Load() != 5 {
			t.Fatalf("read %d lines ahead: %v", typed.Load(), err)
		}
		for _, want := range []string{"[first]", "[a b c]", "[d]", "[eeeeee]", "[ff g h]", "[]"} {
			if lines, err := input.Next(t.Context()); err != nil || fmt.Sprintf("%s", lines) != want {
				t.Errorf("got %s, %v, want %s", lines, err, want)
			}
			time.Sleep(time.Hour)
		}
	})
}
