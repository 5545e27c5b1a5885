package main

import (
	"fmt"
	"io"
	"os"
	"strconv"
	"time"

	"golang.org/x/term"
)

// statusLine is a line of progress that rewrites itself. It shows on a terminal only.
type statusLine struct {
	w       io.Writer
	width   int // 0 unless w is a terminal
	shownAt time.Time
	visible bool
}

func newStatusLine(w io.Writer) *statusLine {
	line := &statusLine{w: w}
	if isTerminal(w) && os.Getenv("TERM") != "dumb" {
		line.width = 80
		if width, _, err := term.GetSize(int(w.(*os.File).Fd())); err == nil && width > 1 {
			line.width = width
		}
	}
	return line
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// show replaces the line, at most ten times a second.
func (s *statusLine) show(text string) {
	if s.width == 0 || time.Since(s.shownAt) < 100*time.Millisecond {
		return
	}
	s.shownAt, s.visible = time.Now(), true
	fmt.Fprintf(s.w, "\r%-*.*s", s.width-1, s.width-1, text)
}

func (s *statusLine) clear() {
	if s.visible {
		fmt.Fprintf(s.w, "\r%*s\r", s.width-1, "")
	}
	s.visible, s.shownAt = false, time.Time{}
}

// grouped rounds a figure that is not negative, and separates its thousands.
func grouped[T int | uint64 | float64](figure T) string {
	digits := strconv.FormatFloat(float64(figure), 'f', 0, 64)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// counted writes a number of things, such as "1 block" or "1,200 blocks".
func counted(count int, thing string) string {
	if count != 1 {
		thing += "s"
	}
	return grouped(count) + " " + thing
}
