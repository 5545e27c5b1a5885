package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"maps"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/histogram"
)

const (
	// lineOverhead is what a line weighs in the window besides its bytes.
	lineOverhead = 64
	maxChunk     = 256 << 10
	// maxChunks bounds the chunks in flight, and with them the number of blocks.
	maxChunks = 256
)

// flow streams lines into a cluster and the log out of it. A line stays in its
// window until the slowest correct node has committed it and it is printed, so no
// node falls further behind than the others' history reaches.
type flow struct {
	windowSize, maxTxSize int
	window                *semaphore.Weighted
	blocks                chan settledBlock
	out                   *bufio.Writer
	progress              *statusLine

	summary   runSummary
	settledAt map[uint64]time.Time // of the heights that may hold a chunk's lines
	latencies histogram.Histogram
}

type settledBlock struct {
	*dbft.Block
	at time.Time
}

// chunk is a run of lines that went to the nodes at one time.
type chunk struct {
	shares []*dbft.Pending
	weight int64
	sentAt time.Time
}

func newFlow(n, maxTxSize int, out io.Writer, progress *statusLine) *flow {
	// All n nodes hold a copy of the window, in this one process.
	size := min(8<<20, 128<<20/n)
	return &flow{
		windowSize: size, maxTxSize: maxTxSize, window: semaphore.NewWeighted(int64(size)),
		blocks: make(chan settledBlock, maxChunks), settledAt: make(map[uint64]time.Time),
		out: bufio.NewWriterSize(out, 64<<10), progress: progress,
	}
}

// history is the Config.History that covers the window, with room for blocks' headers.
func (f *flow) history() int { return 2*f.windowSize + f.maxTxSize + 4<<20 }

// settle hands over a block that all correct nodes have committed.
func (f *flow) settle(ctx context.Context, b *dbft.Block) {
	select {
	case f.blocks <- settledBlock{b, time.Now()}:
	case <-ctx.Done():
	}
}

// run returns once all lines up to the input's end, or its error, are printed.
func (f *flow) run(ctx context.Context, input *lineSource, nodes []*dbft.Node) (runSummary, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	start := time.Now()
	chunks := make(chan chunk, maxChunks)
	// Nobody waits for this goroutine after a failure: it may be blocked on stdin.
	go func() {
		if err := f.deal(ctx, input, nodes, chunks); err != nil {
			cancel(err)
			return
		}
		close(chunks)
	}()
	for {
		c, more, err := printUntil(ctx, f, chunks)
		if err != nil {
			return f.summary, err
		}
		if !more {
			break
		}
		if err := f.finish(ctx, c); err != nil {
			return f.summary, err
		}
	}
	s := &f.summary
	s.Seconds = time.Since(start).Seconds()
	s.TxPerS = float64(s.Transactions) / s.Seconds
	s.P50MS, s.P99MS = f.latencies.Milliseconds(0.5), f.latencies.Milliseconds(0.99)
	return *s, nil
}

// deal gives the lines to the nodes in turn, a chunk at a time.
func (f *flow) deal(ctx context.Context, input *lineSource, nodes []*dbft.Node, chunks chan<- chunk) error {
	shares := make([][]dbft.Tx, len(nodes))
	for turn := 0; ; {
		weight := 0
		for weight == 0 || weight < maxChunk && input.Ready() {
			if !input.Scan() {
				break
			}
			shares[turn] = append(shares[turn], dbft.Tx{Data: input.Bytes()})
			weight += len(input.Bytes()) + lineOverhead
			turn = (turn + 1) % len(nodes)
		}
		if weight == 0 {
			return nil
		}
		c := chunk{weight: int64(min(weight, f.windowSize))}
		if err := f.window.Acquire(ctx, c.weight); err != nil {
			return err
		}
		c.sentAt = time.Now()
		for i, share := range shares {
			pending, err := nodes[i].Enqueue(ctx, share...)
			if err != nil {
				return err
			}
			c.shares, shares[i] = append(c.shares, pending), share[:0]
		}
		select {
		case chunks <- c:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// finish prints the log until it holds a chunk's lines, and frees their part of the window.
func (f *flow) finish(ctx context.Context, c chunk) error {
	for _, share := range c.shares {
		if _, _, err := printUntil(ctx, f, share.Done()); err != nil {
			return err
		}
		receipts, err := share.Wait(ctx)
		if err != nil {
			return err
		}
		for _, receipt := range receipts {
			for f.summary.Height < receipt.Height {
				if err := f.printNext(ctx); err != nil {
					return err
				}
			}
			f.latencies.Add(f.settledAt[receipt.Height].Sub(c.sentAt), 1)
		}
	}
	maps.DeleteFunc(f.settledAt, func(_ uint64, at time.Time) bool { return at.Before(c.sentAt) })
	f.window.Release(c.weight)
	return nil
}

// printUntil prints the blocks that settle until it can receive from event.
func printUntil[T any](ctx context.Context, f *flow, event <-chan T) (value T, ok bool, err error) {
	for err == nil {
		select {
		case value, ok = <-event:
			return value, ok, nil
		case b := <-f.blocks:
			err = f.print(b)
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
	}
	return value, false, err
}

func (f *flow) printNext(ctx context.Context) error {
	select {
	case b := <-f.blocks:
		return f.print(b)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (f *flow) print(b settledBlock) error {
	s := &f.summary
	s.Height, s.BlockHash = b.Height, b.Hash
	s.Blocks++
	if len(b.Txs) == 0 {
		return nil
	}
	s.Transactions += len(b.Txs)
	f.settledAt[b.Height] = b.at
	writeTxLines(f.out, b.Txs)
	f.progress.show(fmt.Sprintf("%s in %s", counted(s.Transactions, "transaction"), counted(s.Blocks, "block")))
	return f.out.Flush()
}

// writeTxLines leaves an error for w.Flush to report.
func writeTxLines(w *bufio.Writer, txs [][]byte) {
	for _, tx := range txs {
		_, _ = w.Write(tx)
		_ = w.WriteByte('\n')
	}
}
