package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/bench"
)

// linkLimitTime gives each try of a bare stream half a second.
const linkLimitTime = 4 * time.Second

// sweepLoads are the shares of the peak that a sweep offers.
var sweepLoads = []float64{0.05, 0.25, 0.5, 0.7, 0.85, 0.95}

type benchOrderOptions struct {
	cfg                     bench.OrderConfig
	runs                    int
	durable, sweep, json    bool
	dir, plot               string
	cpuProfile, heapProfile string
	progress                *statusLine
}

// orderReport has the medians of its Runs at the top level.
type orderReport struct {
	N        int     `json:"n"`
	Faulty   int     `json:"faulty"`
	Behavior string  `json:"behavior,omitempty"`
	Network  string  `json:"network"`
	DelayMS  float64 `json:"delay_ms"`
	FarMS    float64 `json:"far_ms,omitempty"`
	Latency  string  `json:"latency,omitempty"`
	Size     int     `json:"size"`
	Durable  bool    `json:"durable"`
	bench.OrderResult
	// The link limit is the speed of a bare QUIC stream over (n−1) × size. A lone
	// node has no links, and gets zeros.
	LinkBytesPerS   float64             `json:"link_bytes_per_s"`
	LinkLimitTxPerS float64             `json:"link_limit_tx_per_s"`
	LinkLimitShare  float64             `json:"link_limit_share"`
	Runs            []bench.OrderResult `json:"runs"`
	Sweep           []bench.OrderResult `json:"sweep,omitempty"`
}

func newBenchOrderCommand() *cobra.Command {
	var o benchOrderOptions
	cmd := &cobra.Command{
		Use:   "order",
		Short: "Measure the log's throughput and latency",
		Long: `Load a new cluster with distinct, incompressible transactions, through all correct nodes.
A transaction counts once t+1 correct nodes have committed it. The warm-up is left out.
Fails unless each commits exactly once, in its node's order, and all chains are the same.

The link limit is the speed of a bare QUIC stream on loopback, measured in the same run,
divided by (n-1) times the size: every transaction must cross that many links.

With --far, the far node offers 100 transactions a second beside the others' load, and
their latency is reported apart.`,
		Example: `  cluster bench order -n 4 --durable --runs 5
  cluster bench order --durable --inflight 1
  cluster bench order --rate 50000 --delay 25ms --json
  cluster bench order -n 7 --faulty 2 --behavior crash
  cluster bench order --sweep --plot sweep.png --duration 3s`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := o.prepare(cmd); err != nil {
				return err
			}
			report, err := o.measure(cmd.Context())
			o.progress.clear()
			if err != nil {
				return configAsUsage(err)
			}
			if o.json {
				err = printJSON(cmd.OutOrStdout(), report)
			} else {
				err = report.print(cmd.OutOrStdout())
			}
			if err != nil || !o.sweep {
				return err
			}
			if err := report.plot(o.plot); err != nil {
				return err
			}
			cmd.PrintErrln("wrote", o.plot)
			return nil
		},
	}
	addTestbedFlags(cmd, &o.cfg.Cluster)
	flags := cmd.Flags()
	flags.IntVar(&o.cfg.Size, "size", 256, "size of a transaction, in `BYTES`")
	flags.DurationVar(&o.cfg.Duration, "duration", 10*time.Second, "time to measure for; at full load 8 heights at least")
	flags.DurationVar(&o.cfg.Warmup, "warmup", time.Second, "time to leave out first; at full load 8 heights at least")
	flags.IntVar(&o.cfg.Inflight, "inflight", 0, "keep `K` transactions in flight, in the whole cluster (default: enough for the peak)")
	flags.Float64Var(&o.cfg.Rate, "rate", 0, "offer `TX` a second, and count latency from when each was due")
	flags.BoolVar(&o.durable, "durable", false, "keep blocks and votes on disk, synced")
	flags.StringVar(&o.dir, "dir", "", "make --durable's temporary data in `DIR` (default: the system's temporary folder)")
	flags.IntVar(&o.runs, "runs", 1, "run `K` times, each on a new cluster, and report medians")
	flags.BoolVar(&o.sweep, "sweep", false, "find the peak, offer shares of it, and plot latency against throughput")
	flags.StringVar(&o.plot, "plot", "order-sweep.png", "`FILE` for --sweep's plot: .png, .svg or .pdf")
	flags.StringVar(&o.cpuProfile, "cpuprofile", "", "write a CPU profile of the first run's measured time to `FILE`")
	flags.StringVar(&o.heapProfile, "memprofile", "", "write a heap profile, taken under load in the first run, to `FILE`")
	flags.BoolVar(&o.json, "json", false, "print JSON")
	return cmd
}

func (o *benchOrderOptions) prepare(cmd *cobra.Command) error {
	if err := checkTestbedFlags(cmd, o.cfg.Cluster); err != nil {
		return err
	}
	if err := requirePositive(cmd, map[string]bool{
		"size": o.cfg.Size > 0, "duration": o.cfg.Duration > 0, "runs": o.runs > 0, "inflight": o.cfg.Inflight > 0, "rate": o.cfg.Rate > 0,
	}); err != nil {
		return err
	}
	changed := cmd.Flags().Changed
	switch format := strings.ToLower(filepath.Ext(o.plot)); {
	case o.sweep && changed("rate"):
		return usageErrorf("--sweep chooses its own rates: leave out --rate")
	case changed("plot") && !o.sweep:
		return usageErrorf("--plot needs --sweep")
	case changed("dir") && !o.durable:
		return usageErrorf("--dir needs --durable")
	case format != ".png" && format != ".svg" && format != ".pdf":
		return usageErrorf("--plot %s: the name must end in .png, .svg or .pdf", o.plot)
	}
	if _, err := os.Stat(filepath.Dir(o.plot)); err != nil {
		return usageErrorf("--plot: %w", err)
	}
	if o.durable {
		o.cfg.Cluster.Dir = cmp.Or(o.dir, os.TempDir())
	}
	if o.cfg.Warmup == 0 {
		o.cfg.Warmup = time.Nanosecond // zero would mean the default
	}
	o.progress = newStatusLine(cmd.ErrOrStderr())
	return configAsUsage(o.cfg.Check())
}

func (o *benchOrderOptions) measure(ctx context.Context) (*orderReport, error) {
	cluster := o.cfg.Cluster
	report := &orderReport{
		N: cluster.N, Faulty: cluster.Faulty, Network: cluster.NetworkName(), Size: o.cfg.Size, Durable: o.durable,
		DelayMS: float64(cluster.Delay.Microseconds()) / 1000, FarMS: float64(cluster.Far.Microseconds()) / 1000, Latency: cluster.Latency,
	}
	if cluster.Faulty > 0 {
		report.Behavior = cluster.Behavior
	}
	profiles, err := createOrderProfiles(o.cpuProfile, o.heapProfile)
	if err != nil {
		return nil, err
	}
	profiled := o.cfg
	profiled.Measuring = profiles.start
	report.Runs, err = o.repeat(ctx, profiled, "")
	if err = cmp.Or(err, profiles.close()); err != nil {
		return nil, err
	}
	report.OrderResult = bench.MedianOrder(report.Runs)

	for i := 0; o.sweep && i < len(sweepLoads); i++ {
		cfg := o.cfg
		cfg.Rate = max(math.Round(sweepLoads[i]*report.TxPerS), 1)
		runs, err := o.repeat(ctx, cfg, fmt.Sprintf(" at %.0f%% of the peak", 100*sweepLoads[i]))
		if err != nil {
			return nil, err
		}
		report.Sweep = append(report.Sweep, bench.MedianOrder(runs))
	}

	if cluster.N > 1 {
		o.announce("measuring the link limit")
		if report.LinkBytesPerS, err = bench.LinkLimit(ctx, min(o.cfg.Duration, linkLimitTime)); err != nil {
			return nil, fmt.Errorf("link limit: %w", err)
		}
		report.LinkLimitTxPerS = report.LinkBytesPerS / float64((cluster.N-1)*o.cfg.Size)
		report.LinkLimitShare = report.TxPerS / report.LinkLimitTxPerS
	}
	return report, nil
}

// repeat runs a config as often as --runs says. Only the first run is profiled.
func (o *benchOrderOptions) repeat(ctx context.Context, cfg bench.OrderConfig, what string) ([]bench.OrderResult, error) {
	var results []bench.OrderResult
	for run := range o.runs {
		o.announce(fmt.Sprintf("run %d of %d%s", run+1, o.runs, what))
		result, err := bench.Order(ctx, cfg)
		if err != nil {
			return nil, err
		}
		results, cfg.Measuring = append(results, result), nil
	}
	return results, nil
}

func (o *benchOrderOptions) announce(step string) {
	o.progress.clear()
	o.progress.show(step)
}
