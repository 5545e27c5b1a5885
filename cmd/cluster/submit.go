package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/daemon"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/text"
)

type submitOptions struct {
	remote        remoteOptions
	faulty        int
	timeout       time.Duration
	json, results bool
}

func newSubmitCommand() *cobra.Command {
	var o submitOptions
	cmd := &cobra.Command{
		Use:   "submit --node URL [FILE...]",
		Short: "Commit the lines of files on a running cluster",
		Long: `Submit the lines of the files (or of stdin), in order, and return when all are committed.
Lines are read as by "cluster run". Requests carry idempotency keys, so that a retry, at
the same node or the next, commits nothing twice within the cluster's key_horizon.

A transaction that the nodes' application refuses has committed all the same: the first few
are named, all are counted, and the exit status is 0. --results prints a line for each
transaction. With --distrust, results and refusals are looked at only with --results, which
then repeats each request until T+1 members have given the same.`,
		Example: `  cluster submit --node 127.0.0.1:7400 examples/transfers.txt
  seq 100000 | cluster submit --node 127.0.0.1:7400,127.0.0.1:7401,127.0.0.1:7402 --distrust 1`,
		Args: func(_ *cobra.Command, files []string) error {
			if err := addressesNeedTheFlag(files); err != nil {
				return err
			} else if len(o.remote.URLs) == 0 {
				return errors.New("name a running node with --node URL")
			}
			return nil
		},
		RunE: o.run,
	}
	o.remote.addFlags(cmd, "a node's `URL`; name several to fail over")
	cmd.Flags().IntVar(&o.faulty, "distrust", 0, "allow for `T` lying nodes: confirm each receipt with T+1 different members")
	cmd.Flags().DurationVar(&o.timeout, "timeout", time.Minute, "give up when nothing has committed for this long")
	cmd.Flags().BoolVar(&o.json, "json", false, "print the count and the last receipt as JSON")
	cmd.Flags().BoolVar(&o.results, "results", false, "print each transaction's result; with --json, one object a line, in place of the count")
	return cmd
}

func (o *submitOptions) run(cmd *cobra.Command, files []string) error {
	if err := requirePositive(cmd, map[string]bool{"timeout": o.timeout > 0}); err != nil {
		return err
	} else if o.faulty < 0 {
		return usageErrorf("--distrust must be 0 or more, not %d", o.faulty)
	}
	cfg, nodes, err := o.remote.connect()
	if err != nil {
		return err
	}
	cfg.Faulty = o.faulty
	cluster, err := client.New(cfg)
	if err != nil {
		return err
	}
	defer cluster.Close()
	for _, name := range files {
		if err := text.CheckFile(name); err != nil {
			return usageError{err}
		}
	}
	reports, err := daemon.AskAll(cmd.Context(), nodes)
	if err != nil {
		return err
	}
	if err := o.checkMembers(cmd, reports); err != nil {
		return err
	}
	input, err := openInput(cmd, daemon.SubmitSource(files, reports))
	if err != nil {
		return err
	}
	progress := newStatusLine(cmd.ErrOrStderr())
	out := bufio.NewWriter(cmd.OutOrStdout())
	done, err := daemon.Submit(cmd.Context(), cluster, input, o.timeout, func(committed int) {
		_ = out.Flush() // it keeps its error
		progress.show(counted(committed, "transaction") + " committed")
	}, o.outcomePrinter(cmd, out, progress.clear))
	progress.clear()
	if err != nil {
		return o.explain(err, done.Transactions, done.Open)
	} else if err := inputError(input, done.Transactions); err != nil {
		return err
	} else if o.json && !o.results {
		return printJSON(cmd.OutOrStdout(), done)
	}
	summary := fmt.Sprintf("%s committed, the last at height %d", counted(done.Transactions, "transaction"), done.Height)
	if done.Refused > 0 {
		summary += "; the application refused " + grouped(done.Refused)
	}
	if done.NoResult > 0 {
		summary += "; no result for " + grouped(done.NoResult)
	}
	cmd.PrintErrln(summary)
	return out.Flush()
}

// outcomePrinter returns nil if there is no use for results.
func (o *submitOptions) outcomePrinter(cmd *cobra.Command, out *bufio.Writer, clearProgress func()) func(int, remote.Outcome) {
	const maxNamed = 10
	named, terminal, encoder := 0, isTerminal(cmd.OutOrStdout()), json.NewEncoder(out)
	if !o.results && o.faulty > 0 {
		return nil
	}
	return func(number int, outcome remote.Outcome) {
		if o.results && terminal {
			clearProgress()
		}
		switch {
		case !o.results:
			if outcome.Refused != "" && named < maxNamed {
				named++
				clearProgress()
				cmd.PrintErrf("transaction %d was refused: %s\n", number, outcome.Refused)
			}
		case o.json:
			_ = encoder.Encode(outcome)
		case outcome.Refused != "":
			fmt.Fprintf(out, "refused\t%s\n", outcome.Refused)
		case outcome.NoResult != "":
			fmt.Fprint(out, "unknown\t\n")
		default:
			fmt.Fprintf(out, "ok\t%s\n", asLine(outcome.Result, terminal))
		}
	}
}

// checkMembers warns of URLs that say they are the same member. That may be a lie, which must not
// stop the command, unless too few members are left for any receipt to be confirmed.
func (o *submitOptions) checkMembers(cmd *cobra.Command, reports []daemon.Report) error {
	urls, members := make(map[int]string), len(reports)
	for _, r := range reports {
		if o.faulty == 0 || r.Status == nil {
			continue
		} else if r.Removed {
			cmd.PrintErrf("Warning: %s has been removed from the cluster, so it does not count.\n", r.URL)
			continue
		}
		if other, ok := urls[r.Self]; ok {
			cmd.PrintErrf("Warning: %s and %s both say that they are member %d, so they count as one.\n", other, r.URL, r.Self)
			members--
		}
		urls[r.Self] = r.URL
	}
	if members <= o.faulty {
		return usageErrorf("--distrust %d needs %d different members, and these URLs lead to %d", o.faulty, 2*o.faulty+1, members)
	}
	return nil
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
		if open > 0 {
			state = fmt.Sprintf("%s committed, and perhaps some of the next %s", counted(committed, "transaction"), grouped(open))
		}
		return usageErrorf("%w; stopped with %s", err, state)
	}
	return fmt.Errorf("%w; stopped with %s", err, state)
}
