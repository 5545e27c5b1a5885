package main

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
)

type runOptions struct {
	cluster   testbed.Config
	via       int // −1 deals the lines to all correct nodes
	logs      string
	maxTxSize int
	json      bool
}

// runSummary is what a run comes to. Its latency runs from when a node took a
// transaction to when every correct node had committed it.
type runSummary struct {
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

func newRunCommand() *cobra.Command {
	var o runOptions
	cmd := &cobra.Command{
		Use:   "run [FILE...]",
		Short: "Order the lines of files on a cluster in this process",
		Long: `Start a cluster, deal the lines of the files (or of stdin, also named -) in turn to its
correct nodes, and print the committed transactions in log order. A line is printed once
all correct nodes hold it in the same block. Fails if their chains differ.

LF, CRLF and CR end a line. Empty lines are skipped, a byte-order mark is dropped, and
UTF-16 is read as text. Equal lines are separate transactions.`,
		Example: `  cluster run examples/transfers.txt
  seq 100000 | cluster run -n 7 --faulty 2 --behavior flip --via 3
  cluster run --latency five-dc -n 5 --data ledger examples/transfers.txt`,
		RunE: func(cmd *cobra.Command, files []string) error {
			if err := o.check(cmd); err != nil {
				return err
			}
			input, err := openLines(cmd, files, o.maxTxSize)
			if err != nil {
				return err
			}
			summary, err := o.run(cmd, input)
			if err != nil {
				return configAsUsage(err)
			}
			if err := input.Err(); err != nil {
				return usageErrorf("%w; stopped there, with %s committed", err, counted(summary.Transactions, "transaction"))
			}
			if o.json {
				return printJSON(cmd.OutOrStdout(), summary)
			}
			summary.print(cmd.ErrOrStderr())
			return nil
		},
	}
	addTestbedFlags(cmd, &o.cluster)
	flags := cmd.Flags()
	flags.IntVar(&o.via, "via", 0, "submit all lines through node `I`, which keeps their order")
	flags.StringVar(&o.logs, "logs", "", "write each correct node's own log to `DIR`/nodeI.txt")
	flags.StringVar(&o.cluster.Dir, "data", "", "keep keys and blocks in `DIR`; a later run continues the chain")
	flags.IntVar(&o.maxTxSize, "max-tx-size", dbft.DefaultMaxTxSize, "size of the longest line, in `BYTES`")
	flags.BoolVar(&o.json, "json", false, "print the summary as JSON, in place of the log")
	return cmd
}

func (o *runOptions) check(cmd *cobra.Command) error {
	if err := checkTestbedFlags(cmd, o.cluster); err != nil {
		return err
	}
	switch {
	case o.maxTxSize < 1:
		return usageErrorf("--max-tx-size must be 1 or more, not %d", o.maxTxSize)
	case !cmd.Flags().Changed("via"):
		o.via = -1
	case o.via < 0 || o.via >= o.cluster.N:
		return usageErrorf("--via %d: the nodes are numbered 0 to %d", o.via, o.cluster.N-1)
	case o.via < o.cluster.Faulty:
		return usageErrorf("--via %d: that node is faulty; choose one from %d to %d", o.via, o.cluster.Faulty, o.cluster.N-1)
	}
	return nil
}

func (o *runOptions) run(cmd *cobra.Command, input *lineSource) (runSummary, error) {
	logs, err := createNodeLogs(o.logs, o.cluster, input.names)
	if err != nil {
		return runSummary{}, err
	}
	out, progress := cmd.OutOrStdout(), newStatusLine(cmd.ErrOrStderr())
	if o.json {
		out = io.Discard
	} else if writesToTerminal(out) {
		progress = newStatusLine(io.Discard) // the log itself shows the progress
	}
	defer progress.clear()
	progress.show(fmt.Sprintf("starting %s", counted(o.cluster.N, "node")))

	ctx, cancel := context.WithCancel(cmd.Context())
	defer cancel()
	flow := newFlow(o.cluster.N, o.maxTxSize, out, progress)
	o.cluster.Configure = func(_ int, cfg *dbft.Config) { cfg.MaxTxSize, cfg.History = o.maxTxSize, flow.history() }
	cluster, err := testbed.Start(ctx, o.cluster, testbed.Hooks{
		Applied: logs.append,
		Settled: func(b *dbft.Block) error { flow.settle(ctx, b); return nil },
	})
	if err != nil {
		return runSummary{}, cmp.Or(err, logs.close())
	}
	nodes := cluster.Correct()
	if o.via >= 0 {
		nodes = cluster.Nodes[o.via : o.via+1]
	}
	summary, err := flow.run(cluster.Context(), input, nodes)
	err = cluster.Explain(err)
	cancel()
	summary.N, summary.Faulty = o.cluster.N, o.cluster.Faulty
	return summary, cmp.Or(cluster.Close(), err, logs.close())
}

func (s runSummary) print(w io.Writer) {
	fmt.Fprintf(w, "%s in %s, the same at %s of %d\n",
		counted(s.Transactions, "transaction"), counted(s.Blocks, "block"), counted(s.N-s.Faulty, "correct node"), s.N)
	fmt.Fprintf(w, "%s tx/s over %.3f s; latency %.1f ms median, %.1f ms p99\n", grouped(s.TxPerS), s.Seconds, s.P50MS, s.P99MS)
	fmt.Fprintf(w, "final hash %v at height %d\n", s.BlockHash, s.Height)
}
