package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/experiment"
)

type runOptions struct {
	experiment.RunConfig
	via  int
	logs string
	json bool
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
			return o.run(cmd, files)
		},
	}
	addTestbedFlags(cmd, &o.Cluster)
	flags := cmd.Flags()
	flags.IntVar(&o.via, "via", 0, "submit all lines through node `I`, which keeps their order")
	flags.StringVar(&o.logs, "logs", "", "write each correct node's own log to `DIR`/nodeI.txt")
	flags.StringVar(&o.Cluster.Dir, "data", "", "keep keys, votes and blocks in `DIR`; a later run with the same -n and --max-tx-size continues the chain")
	flags.IntVar(&o.MaxTxSize, "max-tx-size", dbft.DefaultMaxTxSize, "size of the longest line, in `BYTES`")
	flags.BoolVar(&o.json, "json", false, "print the summary as JSON, in place of the log")
	return cmd
}

func (o *runOptions) check(cmd *cobra.Command) error {
	if err := checkTestbedFlags(cmd, o.Cluster); err != nil {
		return err
	}
	if err := noAddresses(append(cmd.Flags().Args(), o.Cluster.Dir, o.logs)...); err != nil {
		return usageErrorf("%w; `cluster submit --node URL` sends lines to a running node", err)
	}
	switch {
	case o.MaxTxSize < 1:
		return usageErrorf("--max-tx-size must be 1 or more, not %d", o.MaxTxSize)
	case !cmd.Flags().Changed("via"):
		return nil
	case o.via < 0 || o.via >= o.Cluster.N:
		return usageErrorf("--via %d: the nodes are numbered 0 to %d", o.via, o.Cluster.N-1)
	case o.via < o.Cluster.Faulty:
		return usageErrorf("--via %d: that node is faulty; choose one from %d to %d", o.via, o.Cluster.Faulty, o.Cluster.N-1)
	}
	o.Via = &o.via
	return nil
}

func (o *runOptions) run(cmd *cobra.Command, files []string) (err error) {
	input, err := openInput(cmd, o.Source(files))
	if err != nil {
		return err
	}
	var logs outputFiles
	defer logs.close(&err)
	if err := o.createLogs(&logs, files); err != nil {
		return err
	}
	progress := newStatusLine(cmd.ErrOrStderr())
	if o.Log = cmd.OutOrStdout(); o.json {
		o.Log = io.Discard
	} else if isTerminal(o.Log) {
		progress = newStatusLine(io.Discard) // the log itself shows the progress
	}
	o.Progress = func(s experiment.RunSummary) {
		progress.show(counted(s.Transactions, "transaction") + " in " + counted(s.Blocks, "block"))
	}
	progress.show("starting " + counted(o.Cluster.N, "node"))
	summary, err := experiment.Run(cmd.Context(), o.RunConfig, input)
	progress.clear()
	if err != nil {
		return err
	} else if err := inputError(input, summary.Transactions); err != nil {
		return err
	} else if o.json {
		return printJSON(cmd.OutOrStdout(), summary)
	}
	printRunSummary(cmd.ErrOrStderr(), summary)
	return nil
}

func (o *runOptions) createLogs(logs *outputFiles, inputs []string) (err error) {
	if o.logs == "" {
		return nil
	}
	path := func(node int) string { return filepath.Join(o.logs, fmt.Sprintf("node%d.txt", node)) }
	for node := o.Cluster.Faulty; node < o.Cluster.N; node++ {
		if slices.ContainsFunc(inputs, func(input string) bool { return isSameFile(input, path(node)) }) {
			return usageErrorf("--logs would overwrite the input %s: choose another folder", path(node))
		}
	}
	if err := os.MkdirAll(o.logs, 0o755); err != nil {
		return usageErrorf("--logs: %w", err)
	}
	o.NodeLogs = make(map[int]io.Writer)
	for node := o.Cluster.Faulty; node < o.Cluster.N && err == nil; node++ {
		o.NodeLogs[node], err = logs.create("logs", path(node))
	}
	return err
}

func printRunSummary(w io.Writer, s experiment.RunSummary) {
	fmt.Fprintf(w, "%s in %s, the same at %s of %d\n",
		counted(s.Transactions, "transaction"), counted(s.Blocks, "block"), counted(s.N-s.Faulty, "correct node"), s.N)
	fmt.Fprintf(w, "%s tx/s over %.3f s; latency %.1f ms median, %.1f ms p99\n", grouped(s.TxPerS), s.Seconds, s.P50MS, s.P99MS)
	fmt.Fprintf(w, "final hash %v at height %d\n", s.BlockHash, s.Height)
}
