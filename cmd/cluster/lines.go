package main

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/dbft/dbft/internal/text"
)

const stdinName = "-"

// lineSource reads the lines of several files, one file after another.
type lineSource struct {
	names []string
	stdin io.Reader
	limit int

	opened  int // how many of names
	file    io.Closer
	scanner *text.Scanner
	held    bool // the scanner is on a line that Scan has yet to report
	err     error
}

// openLines returns the lines of the files, or of stdin without any. It refuses
// an input that has a missing file or no line at all.
func openLines(cmd *cobra.Command, names []string, limit int) (*lineSource, error) {
	if len(names) == 0 {
		names = []string{stdinName}
	}
	s := &lineSource{names: names, stdin: cmd.InOrStdin(), limit: limit}
	for _, name := range names {
		if name != stdinName {
			if err := checkInputFile(name); err != nil {
				return nil, err
			}
		} else if file, ok := s.stdin.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
			cmd.PrintErrln("Type one transaction a line, and end with Ctrl-D.")
		}
	}

	// Reading stdin cannot be cancelled, so Ctrl-C leaves it behind.
	first := make(chan bool, 1)
	go func() { first <- s.Scan() }()
	select {
	case <-cmd.Context().Done():
		return nil, cmd.Context().Err()
	case found := <-first:
		s.held = found
	}
	if s.err != nil {
		return nil, usageError{s.err}
	}
	if !s.held {
		return nil, usageErrorf("no transactions: the input is empty (%s); give one transaction a line", s.describe())
	}
	return s, nil
}

func checkInputFile(name string) error {
	info, err := os.Stat(name)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return usageErrorf("cannot read %s: %w", name, pathErr.Err)
	} else if err != nil {
		return usageError{err}
	}
	if info.IsDir() {
		return usageErrorf("cannot read %s: it is a folder; name the files in it", name)
	}
	return nil
}

func (s *lineSource) describe() string {
	var names []string
	for _, name := range s.names {
		names = append(names, displayName(name))
	}
	return strings.Join(names, ", ")
}

func displayName(name string) string {
	if name == stdinName {
		return "stdin"
	}
	return name
}

// Scan moves to the next line, and reports whether there is one.
func (s *lineSource) Scan() bool {
	if s.held {
		s.held = false
		return true
	}
	for s.err == nil {
		switch {
		case s.scanner == nil && s.opened == len(s.names):
			return false
		case s.scanner == nil:
			s.err = s.openNext()
		case s.scanner.Scan():
			return true
		default:
			s.err = errors.Join(s.scanner.Err(), s.file.Close())
			s.scanner = nil
		}
	}
	return false
}

func (s *lineSource) openNext() error {
	name, file := s.names[s.opened], io.NopCloser(s.stdin)
	s.opened++
	if name != stdinName {
		var err error
		if file, err = os.Open(name); err != nil {
			return err
		}
	}
	s.file, s.scanner = file, text.NewScanner(displayName(name), file, s.limit)
	return nil
}

// Bytes returns the line, which the caller may keep.
func (s *lineSource) Bytes() []byte { return s.scanner.Bytes() }

// Ready reports whether the next Scan finds a line without waiting for input.
func (s *lineSource) Ready() bool { return s.held || s.scanner != nil && s.scanner.Ready() }

// Err returns the error that ended the scan, or nil at the end of the input.
func (s *lineSource) Err() error { return s.err }
