package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/bench"
)

type messagesReport struct {
	N       int                    `json:"n"`
	Network string                 `json:"network"`
	Cases   []bench.MessagesResult `json:"cases"`
}

// messagesRow has fixed widths, since each row is printed as its case ends.
const messagesRow = "%-7s  %-20s  %13s  %13s  %9s  %9s  %7s  %10s  %9s\n"

func newBenchMessagesCommand() *cobra.Command {
	var cfg bench.MessagesConfig
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "messages",
		Short: "Measure message throughput, layer by layer",
		Long: `Measure each layer on its own, with sizes from one vote to 1 MiB.

  codec    encode messages, decode them and copy their payloads into place
  mac      authenticate messages at both ends, and hash their payloads
  mailbox  send votes to an actor, alone or in a batch
  link     one way over an authenticated link
  mesh     from each of n nodes to all the others
  bv       BV-broadcasts among n nodes
  rb       reliable broadcasts among n nodes
  binary   binary consensus among n nodes

An op is a message or, in the last three layers, a broadcast or a decision that is
complete at all nodes. A case names what one call hands over. Latency is the median for
one call with nothing else in flight; in codec and mac it is the mean.`,
		Example: `  cluster bench messages
  cluster bench messages --layer link,mesh -n 16 --duration 2s --json`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := requirePositive(cmd, map[string]bool{"nodes": cfg.N > 0, "duration": cfg.Duration > 0}); err != nil {
				return err
			}
			if err := cfg.Check(); err != nil {
				return err
			}
			if asJSON {
				return printMessagesJSON(cmd, cfg)
			}
			return printMessagesTable(cmd, cfg)
		},
	}
	addNetworkFlags(cmd, &cfg.N, &cfg.Network)
	flags := cmd.Flags()
	flags.DurationVar(&cfg.Duration, "duration", 500*time.Millisecond, "about how long to measure each case's throughput")
	flags.StringSliceVar(&cfg.Layers, "layer", nil, "measure only these `LAYERS`: "+strings.Join(bench.MessageLayers(), ","))
	flags.BoolVar(&asJSON, "json", false, "print JSON")
	completeFlag(cmd, "layer", cobra.ShellCompDirectiveNoFileComp, bench.MessageLayers()...)
	return cmd
}

func printMessagesJSON(cmd *cobra.Command, cfg bench.MessagesConfig) error {
	report, progress := messagesReport{N: cfg.N, Network: cfg.Network}, newStatusLine(cmd.ErrOrStderr())
	for result, err := range bench.Messages(cmd.Context(), cfg) {
		progress.clear()
		if err != nil {
			return err
		}
		report.Cases = append(report.Cases, result)
		progress.show("measured " + counted(len(report.Cases), "case"))
	}
	progress.clear()
	return printJSON(cmd.OutOrStdout(), report)
}

func printMessagesTable(cmd *cobra.Command, cfg bench.MessagesConfig) error {
	out := cmd.OutOrStdout()
	fmt.Fprintf(out, messagesRow, "layer", "case", "ops/s", "messages/s", "frames/s", "packets/s", "MB/s", "latency µs", "allocs/op")
	for r, err := range bench.Messages(cmd.Context(), cfg) {
		if err != nil {
			return err
		}
		if _, err := fmt.Fprintf(out, messagesRow, r.Layer, r.Case, formatFigure(r.OpsPerS), formatFigure(r.MessagesPerS),
			formatFigure(r.FramesPerS), formatFigure(r.PacketsPerS), formatFigure(r.MBPerS),
			formatFigure(r.LatencyMicros), fmt.Sprintf("%.2f", r.AllocsPerOp)); err != nil {
			return err
		}
	}
	return nil
}

// formatFigure writes a figure of a table, in which zero means that there is none.
func formatFigure(figure float64) string {
	switch {
	case figure == 0:
		return "-"
	case figure < 10:
		return fmt.Sprintf("%.2f", figure)
	}
	return grouped(figure)
}
