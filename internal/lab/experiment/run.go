// Package experiment holds what the command cluster tries out and measures in one
// process: ordering lines, one consensus, a series of benchmarks and a sweep of
// simulations. Each takes a config and returns a report, whose JSON the command prints.
package experiment

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"maps"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/text"
)

const (
	// lineOverhead is what a line weighs in the window besides its bytes.
	lineOverhead = 64
	// maxChunks bounds the chunks in flight, and with them the number of blocks.
	maxChunks = 256
)

// RunConfig describes one [Run].
type RunConfig struct {
	Cluster   testbed.Config
	MaxTxSize int
	// Via, unless nil, is the one node that gets all lines. Otherwise the correct nodes take turns.
	Via *int
	// Log gets each transaction as a line, once all correct nodes hold it in the same block.
	Log io.Writer
	// NodeLogs get the own logs of the correct nodes that have one.
	NodeLogs map[int]io.Writer
	// Progress is called after each block that has transactions.
	Progress func(RunSummary)
}

// RunSummary is what a run comes to. Its latency runs from when a node took a
// transaction to when every correct node had committed it.
type RunSummary struct {
	N            int       `json:"n"`
	Faulty       int       `json:"faulty"`
	Transactions int       `json:"transactions"`
	Blocks       int       `json:"blocks"`
	Seconds      float64   `json:"seconds"`
	TxPerS       float64   `json:"tx_per_s"`
	P50MS        float64   `json:"p50_ms"`
	P99MS        float64   `json:"p99_ms"`
	Height       uint64    `json:"height"`
	BlockHash    dbft.Hash `json:"block_hash"`
}

// Source reads files in batches that suit Run.
func (cfg RunConfig) Source(files []string) text.Source {
	return text.Source{Files: files, MaxLine: cfg.MaxTxSize, BatchLines: 4096, BatchBytes: 128 << 10}
}

// Run orders lines on a new cluster. It returns once the log holds all up to the input's
// end, or its error.
func Run(ctx context.Context, cfg RunConfig, input *text.Input) (RunSummary, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// All n nodes hold a copy of the window, in this one process.
	windowSize := min(8<<20, 128<<20/cfg.Cluster.N)
	f := &flow{
		windowSize: windowSize, window: semaphore.NewWeighted(int64(windowSize)),
		blocks: make(chan settledBlock, maxChunks), settledAt: make(map[uint64]time.Time),
		log: newLineWriter(cfg.Log), progress: cfg.Progress, summary: RunSummary{N: cfg.Cluster.N, Faulty: cfg.Cluster.Faulty},
	}
	nodeLogs := make(map[int]*lineWriter)
	for node, w := range cfg.NodeLogs {
		nodeLogs[node] = newLineWriter(w)
	}
	cfg.Cluster.Configure = func(_ int, node *dbft.Config) {
		// The history covers the window, with room for blocks' headers.
		node.MaxTxSize, node.History = cfg.MaxTxSize, 2*windowSize+cfg.MaxTxSize+4<<20
	}
	cluster, err := testbed.Start(ctx, cfg.Cluster, testbed.Hooks{
		Applied: func(node int, b *dbft.Block) error { return nodeLogs[node].write(b.Txs) },
		Settled: func(b *dbft.Block) error { send(ctx, f.blocks, settledBlock{b, time.Now()}); return nil },
	})
	if err != nil {
		return RunSummary{}, err
	}
	nodes := cluster.Correct()
	if cfg.Via != nil {
		nodes = []*dbft.Node{cluster.Nodes[*cfg.Via]}
	}
	if err = f.run(cluster.Context(), input, nodes); err != nil {
		err = cmp.Or(context.Cause(cluster.Context()), err) // why the cluster stopped, if it has
	}
	cancel()
	return f.summary, cmp.Or(cluster.Close(), err)
}

// flow streams lines into a cluster and the log out of it. A line stays in its
// window until the slowest correct node has committed it and it is printed, so no
// node falls further behind than the others' history reaches.
type flow struct {
	windowSize int
	window     *semaphore.Weighted
	blocks     chan settledBlock
	log        *lineWriter
	progress   func(RunSummary)

	summary   RunSummary
	settledAt map[uint64]time.Time // of the heights that may hold a chunk's lines
	latencies testbed.Histogram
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

func (f *flow) run(ctx context.Context, input *text.Input, nodes []*dbft.Node) error {
	start := time.Now()
	chunks := make(chan chunk, maxChunks)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(chunks)
		return f.deal(ctx, input, nodes, chunks)
	})
	group.Go(func() error {
		for {
			c, more, err := printUntil(ctx, f, chunks)
			if !more {
				return err
			} else if err := f.finish(ctx, c); err != nil {
				return err
			}
		}
	})
	err := group.Wait()
	s := &f.summary
	s.Seconds = time.Since(start).Seconds()
	s.TxPerS = float64(s.Transactions) / s.Seconds
	s.P50MS, s.P99MS = f.latencies.Milliseconds(0.5), f.latencies.Milliseconds(0.99)
	return err
}

// deal gives the lines to the nodes in turn, a chunk at a time.
func (f *flow) deal(ctx context.Context, input *text.Input, nodes []*dbft.Node, chunks chan<- chunk) error {
	shares := make([][]dbft.Tx, len(nodes))
	for turn := 0; ; {
		lines, err := input.Next(ctx)
		if err != nil || len(lines) == 0 {
			return err
		}
		weight := 0
		for _, line := range lines {
			shares[turn] = append(shares[turn], dbft.Tx{Data: line})
			weight += len(line) + lineOverhead
			turn = (turn + 1) % len(nodes)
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
		send(ctx, chunks, c)
	}
}

// send gives up when the context ends.
func send[T any](ctx context.Context, to chan<- T, value T) {
	select {
	case to <- value:
	case <-ctx.Done():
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
	f.progress(*s)
	return f.log.write(b.Txs)
}

// lineWriter writes transactions, one a line. A nil one drops them.
type lineWriter struct{ out *bufio.Writer }

func newLineWriter(w io.Writer) *lineWriter { return &lineWriter{bufio.NewWriterSize(w, 64<<10)} }

func (w *lineWriter) write(txs [][]byte) error {
	if w == nil {
		return nil
	}
	for _, tx := range txs {
		_, _ = w.out.Write(tx)
		_ = w.out.WriteByte('\n')
	}
	return w.out.Flush() // reports the first failure of any write
}
