package text

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
)

// Stdin is the name of the standard input among files.
const Stdin = "-"

// Source names files whose lines are read, one file after another.
type Source struct {
	Files []string
	Stdin io.Reader
	// MaxLine is the size of the longest line.
	MaxLine int
	// BatchLines and BatchBytes bound a batch, which takes its first line at any size.
	BatchLines, BatchBytes int
}

// Input hands out lines in batches. It gathers the next batch while the caller is busy
// with the last, and never holds a line back to fill one.
type Input struct {
	source Source
	first  [][]byte
	// waiting holds the next batch. Until the caller takes it, the reader may take it
	// back to add more.
	waiting chan batch
	err     error
}

type batch struct {
	lines [][]byte
	size  int
}

// CheckFile refuses a name that is missing or a folder's, before anything is read.
func CheckFile(name string) error {
	if name == Stdin {
		return nil
	}
	info, err := os.Stat(name)
	if err != nil {
		return fmt.Errorf("cannot read %s: %w", name, errors.Unwrap(err))
	} else if info.IsDir() {
		return fmt.Errorf("cannot read %s: it is a folder; name the files in it", name)
	}
	return nil
}

// Open reads until the context ends. It waits for the first line, and fails if there is none.
func (s Source) Open(ctx context.Context) (_ *Input, err error) {
	in := &Input{source: s, waiting: make(chan batch, 1)}
	// Nobody waits for this goroutine: a read of stdin cannot be cancelled.
	go func() {
		for i := 0; i < len(s.Files) && in.err == nil; i++ {
			in.err = in.read(ctx, s.Files[i])
		}
		if ctx.Err() == nil { // or the caller could take the stop for the end
			close(in.waiting)
		}
	}()
	if in.first, err = in.Next(ctx); err != nil || len(in.first) > 0 {
		return in, err
	}
	var names []string
	for _, name := range s.Files {
		names = append(names, displayName(name))
	}
	return nil, cmp.Or(in.err, fmt.Errorf("no transactions: the input is empty (%s); give one transaction a line", strings.Join(names, ", ")))
}

// Next waits for a line and returns those at hand, or none at the end of the input.
func (in *Input) Next(ctx context.Context) ([][]byte, error) {
	if first := in.first; first != nil {
		in.first = nil
		return first, nil
	}
	select {
	case b := <-in.waiting:
		return b.lines, ctx.Err()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Err returns what cut the input short, once Next has reached its end.
func (in *Input) Err() error { return in.err }

func (in *Input) read(ctx context.Context, name string) (err error) {
	file := io.NopCloser(in.source.Stdin)
	if name != Stdin {
		if file, err = os.Open(name); err != nil {
			return err
		}
	}
	defer file.Close()
	var b batch
	lastLen := 0 // a guess at the next batch's
	handOver := func() {
		select {
		case in.waiting <- b:
		case <-ctx.Done():
			err = ctx.Err()
		}
		b, lastLen = batch{}, len(b.lines)
	}
	scanner := NewScanner(displayName(name), file, in.source.MaxLine)
	for err == nil && scanner.Scan() {
		if b.lines == nil {
			select {
			case b = <-in.waiting:
			default:
			}
		}
		line := scanner.Bytes()
		if b.lines != nil && (len(b.lines) == in.source.BatchLines || b.size+len(line) > in.source.BatchBytes) {
			handOver()
		}
		if b.lines == nil {
			b.lines = make([][]byte, 0, lastLen)
		}
		b.lines, b.size = append(b.lines, line), b.size+len(line)
		if !scanner.Ready() {
			handOver()
		}
	}
	if b.lines != nil {
		handOver()
	}
	return cmp.Or(err, scanner.Err())
}

func displayName(name string) string {
	if name == Stdin {
		return "stdin"
	}
	return name
}
