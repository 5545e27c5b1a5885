package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/internal/lab/experiment"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/sim"
)

// simGCPercent spares a sweep, whose heap is tiny and all garbage, most collections.
const simGCPercent = 800

type simOptions struct {
	experiment.SimConfig
	trace string
	json  bool
}

func newSimCommand() *cobra.Command {
	var o simOptions
	cmd := &cobra.Command{
		Use:   "sim",
		Short: "Run faulty clusters in virtual time, and check every guarantee",
		Long: `Run whole clusters in virtual time, one for each seed, and check agreement, validity,
termination and the log's guarantees. A failure prints the command that replays it.

The seed picks whatever the flags leave open: the protocol, the schedule (random or
adversarial), n (1 to 13, or as many as --faulty needs), the faulty nodes and their
behaviors, delays, partitions, crashes, clock rates, and slow links, disks and callbacks.

With --schedule lockstep every message takes one delay, and only the nodes that the flags
make faulty go wrong. The default there is the log on 4 correct nodes, and the result is
the highest latency in steady state, in message delays.`,
		Example: `  cluster sim --seeds 1000
  cluster sim --schedule lockstep -n 10 --faulty 3 --behavior mute
  cluster sim --schedule lockstep --protocol quorum --trace run.html`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := o.prepare(cmd); err != nil {
				return usageError{err}
			}
			return o.run(cmd)
		},
	}
	flags := cmd.Flags()
	flags.Uint64Var(&o.Seed, "seed", 1, "the first seed")
	flags.IntVar(&o.Seeds, "seeds", 1, "run `K` seeds in a row")
	flags.StringVar((*string)(&o.Protocol), "protocol", "", "binary, quorum or first (one value, by that rule), log, reads, app or members (the log with barriers, snapshots or changes of members), rb or bv")
	flags.StringVar((*string)(&o.Schedule), "schedule", "", "lockstep, random or adversarial")
	flags.IntVarP(&o.N, "nodes", "n", 0, fmt.Sprintf("number of nodes, up to %d", sim.MaxN))
	o.Faulty = flags.Int("faulty", 0, "make the first `K` nodes faulty, fewer than a third")
	flags.StringVar((*string)(&o.Behavior), "behavior", "", "what faulty nodes do: "+faulty.Names())
	flags.StringVar(&o.trace, "trace", "", "draw the run as a space-time diagram in `FILE.html`")
	flags.BoolVar(&o.json, "json", false, "print JSON")
	completeFlag(cmd, "protocol", cobra.ShellCompDirectiveNoFileComp, asStrings(sim.Protocols())...)
	completeFlag(cmd, "schedule", cobra.ShellCompDirectiveNoFileComp, asStrings(sim.Schedules())...)
	completeFlag(cmd, "behavior", cobra.ShellCompDirectiveNoFileComp, asStrings(faulty.Behaviors())...)
	return cmd
}

func asStrings[T ~string](names []T) (texts []string) {
	for _, name := range names {
		texts = append(texts, string(name))
	}
	return texts
}

func (o *simOptions) prepare(cmd *cobra.Command) error {
	if !cmd.Flags().Changed("faulty") {
		o.Faulty = nil
	}
	switch {
	case cmd.Flags().Changed("nodes") && o.N == 0:
		return fmt.Errorf("the simulator runs 1 to %d nodes, not 0; without -n the seed picks", sim.MaxN)
	case o.Seeds < 1:
		return fmt.Errorf("--seeds must be at least 1, not %d", o.Seeds)
	case o.Seeds > 1 && o.trace != "":
		return fmt.Errorf("--trace draws one run, not %d: choose it with --seed, and leave out --seeds", o.Seeds)
	}
	return o.Check()
}

func (o *simOptions) run(cmd *cobra.Command) error {
	if os.Getenv("GOGC") == "" {
		defer debug.SetGCPercent(debug.SetGCPercent(simGCPercent))
	}
	if o.Seeds == 1 && !o.json {
		cmd.PrintErrf("seed %d: %v\n", o.Seed, o.Scenario(o.Seed))
	}
	result, err := o.simulate(cmd)
	if err != nil {
		return err
	}
	if o.json {
		err = printJSON(cmd.OutOrStdout(), result)
	} else {
		err = printSimReport(cmd, result)
	}
	switch {
	case err != nil:
		return err
	case result.Violations > 0:
		return fmt.Errorf("%s; replay the first with: %s", counted(result.Violations, "violation"), result.Failures[0].Replay)
	case result.Runs < o.Seeds:
		return context.Cause(cmd.Context())
	}
	return nil
}

func (o *simOptions) simulate(cmd *cobra.Command) (experiment.SimReport, error) {
	var page bytes.Buffer
	if o.trace != "" {
		o.Trace = &page
	}
	status := newStatusLine(cmd.ErrOrStderr())
	defer status.clear()
	o.Progress = func(s *sim.Summary) {
		status.show(fmt.Sprintf("%s of %s, %s", grouped(s.Runs), counted(o.Seeds, "run"), counted(len(s.Failures), "violation")))
	}
	report, err := experiment.Simulate(cmd.Context(), o.SimConfig)
	if err != nil || o.trace == "" {
		return report, err
	}
	if err := os.WriteFile(o.trace, page.Bytes(), 0o666); err != nil {
		return report, usageErrorf("--trace: %w", err)
	}
	cmd.PrintErrf("wrote %s: open it in a browser\n", o.trace)
	return report, nil
}

func printSimReport(cmd *cobra.Command, r experiment.SimReport) error {
	var text strings.Builder
	for _, f := range r.Failures {
		fmt.Fprintf(&text, "seed %d: %s\n%s\nreplay: %s\n\n", f.Seed, f.Scenario, f.Error, f.Replay)
	}
	fmt.Fprintf(&text, "%s, %s", counted(r.Runs, "run"), counted(r.Violations, "violation"))
	if r.MessageDelays != nil {
		fmt.Fprintf(&text, ", %s", counted(*r.MessageDelays, "message delay"))
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), text.String())
	cmd.PrintErrf("%s, %s, %s, highest round %d; %.1f runs/s\n", counted(r.Messages, "message"),
		counted(r.Blocks, "block"), counted(r.Restarts, "restart"), r.HighestRound, r.RunsPerSecond)
	return err
}
