package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/httpapi/schema"
)

type submitOptions struct {
	remote  remoteOptions
	faulty  int
	timeout time.Duration
	json    bool
}

// submitSummary has the receipt of the last transaction.
type submitSummary struct {
	Transactions int `json:"transactions"`
	schema.Receipt
}

func newSubmitCommand() *cobra.Command {
	var o submitOptions
	cmd := &cobra.Command{
		Use:   "submit --node URL [FILE...]",
		Short: "Commit the lines of files on a running cluster",
		Long: `Submit the lines of the files (or of stdin), in order, and return when all are committed.
Lines are read as by "cluster run". Requests carry idempotency keys, so that a retry, at
the same node or the next, commits nothing twice within the cluster's key_horizon.`,
		Example: `  cluster submit --node 127.0.0.1:7400 examples/transfers.txt
  seq 100000 | cluster submit --node 127.0.0.1:7400,127.0.0.1:7401,127.0.0.1:7402 --distrust 1`,
		Args: func(*cobra.Command, []string) error {
			if len(o.remote.urls) == 0 {
				return errors.New("name a running node with --node URL")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, files []string) error { return configAsUsage(o.run(cmd, files)) },
	}
	o.remote.addFlags(cmd, "a node's `URL`; name several to fail over")
	cmd.Flags().IntVar(&o.faulty, "distrust", 0, "allow for `T` lying nodes: confirm each receipt with T+1")
	cmd.Flags().DurationVar(&o.timeout, "timeout", time.Minute, "give up when nothing has committed for this long")
	cmd.Flags().BoolVar(&o.json, "json", false, "print the count and the last receipt as JSON")
	return cmd
}

func (o *submitOptions) run(cmd *cobra.Command, files []string) error {
	cluster, err := o.newClient(cmd)
	if err != nil {
		return err
	}
	defer cluster.Close()
	for _, name := range files {
		if name != stdinName {
			if err := checkInputFile(name); err != nil {
				return err
			}
		}
	}
	reports, err := askAll(cmd.Context(), o.remote.nodes)
	if err != nil {
		return err
	}
	input, err := openLines(cmd, files, maxTxSizeOf(reports))
	if err != nil {
		return err
	}
	summary, err := o.submit(cmd, cluster, input)
	if err != nil {
		return err
	} else if err := input.Err(); err != nil {
		return usageErrorf("%w; stopped there, with %s committed", err, counted(summary.Transactions, "transaction"))
	}
	if o.json {
		return printJSON(cmd.OutOrStdout(), summary)
	}
	cmd.PrintErrf("%s committed, the last at height %d\n", counted(summary.Transactions, "transaction"), summary.Height)
	return nil
}

func (o *submitOptions) newClient(cmd *cobra.Command) (*client.Client, error) {
	if err := requirePositive(cmd, map[string]bool{"timeout": o.timeout > 0}); err != nil {
		return nil, err
	} else if o.faulty < 0 {
		return nil, usageErrorf("--distrust must be 0 or more, not %d", o.faulty)
	} else if err := o.remote.connect(); err != nil {
		return nil, err
	}
	cfg := client.Config{Faulty: o.faulty, HTTPClient: o.remote.client}
	for i, node := range o.remote.nodes {
		cfg.Nodes = append(cfg.Nodes, client.Node{URL: node.URL, Token: o.remote.tokens[i]})
	}
	return client.New(cfg)
}

// maxTxSizeOf takes the greatest claim, since the nodes refuse what is too large themselves.
func maxTxSizeOf(reports []nodeReport) (size int) {
	const largestPossible = 16 << 20
	for _, report := range reports {
		if report.Status != nil {
			size = max(size, report.MaxTxSize)
		}
	}
	return min(max(size, 1), largestPossible)
}

// submit has one request open at a time, which keeps the lines in order on any node.
func (o *submitOptions) submit(cmd *cobra.Command, cluster *client.Client, input *lineSource) (summary submitSummary, _ error) {
	ctx, cancel := context.WithCancel(cmd.Context())
	defer cancel()
	progress := newStatusLine(cmd.ErrOrStderr())
	defer progress.clear()
	queue := readAhead(ctx, input)
	for {
		txs, err := queue.take(ctx)
		if err == nil && len(txs) == 0 {
			return summary, nil
		}
		var receipts []dbft.Receipt
		if err == nil {
			attempt, cancel := context.WithTimeout(ctx, o.timeout)
			receipts, err = cluster.SubmitAll(attempt, txs...)
			cancel()
		}
		if summary.Transactions += len(receipts); err != nil {
			return summary, o.explain(err, summary.Transactions, len(txs)-len(receipts))
		}
		summary.Receipt = schema.Receipt(receipts[len(receipts)-1])
		progress.show(counted(summary.Transactions, "transaction") + " committed")
	}
}

func (o *submitOptions) explain(err error, committed, open int) error {
	state := counted(committed, "transaction") + " committed"
	if open > 0 {
		state += fmt.Sprintf(", and the next %s may yet", grouped(open))
	}
	switch {
	case errors.Is(err, context.Canceled):
		return fmt.Errorf("interrupted, with %s", state)
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("no receipt in %v (--timeout), with %s: %w", o.timeout, state, err)
	case errors.Is(err, dbft.ErrTooLarge) || errors.Is(err, dbft.ErrInvalid):
		return usageErrorf("%w; stopped with %s committed", err, counted(committed, "transaction"))
	}
	return fmt.Errorf("%w; stopped with %s", err, state)
}
