package main

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/internal/lab/experiment"
	"github.com/dbft/dbft/internal/service/clusterfile"
)

type benchOrderOptions struct {
	cfg                     experiment.OrderConfig
	durable, json           bool
	dir, plot, retain       string
	cpuProfile, heapProfile string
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

With --bandwidth, the share of the uplink is a loaded node's committed payload, times
(n-1), divided by its uplink.

With --far, the far node offers 100 transactions a second beside the others' load, and
their latency is reported apart.`,
		Example: `  cluster bench order -n 4 --durable --runs 5
  cluster bench order --durable --inflight 1
  cluster bench order --durable --retain 256MiB --duration 10m
  cluster bench order --rate 50000 --delay 25ms --json
  cluster bench order --bandwidth 20 --delay 25ms --loaded 1
  cluster bench order -n 7 --faulty 2 --behavior crash
  cluster bench order --sweep --plot sweep.png --duration 3s`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := o.prepare(cmd); err != nil {
				return err
			}
			report, err := o.measure(cmd)
			if err != nil {
				return err
			}
			if o.json {
				err = printJSON(cmd.OutOrStdout(), report)
			} else {
				err = report.print(cmd.OutOrStdout())
			}
			if err != nil || !o.cfg.Sweep {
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
	flags.Float64Var(&o.cfg.Cluster.Bandwidth, "bandwidth", 0, "limit every node's uplink to `MBIT` Mbit/s, which its links share")
	flags.IntVar(&o.cfg.Loaded, "loaded", 0, "load only the first `K` correct nodes (default: all)")
	flags.IntVar(&o.cfg.Size, "size", 256, "size of a transaction, in `BYTES`")
	flags.DurationVar(&o.cfg.Duration, "duration", 10*time.Second, "time to measure for; at full load 8 heights at least")
	flags.DurationVar(&o.cfg.Warmup, "warmup", time.Second, "time to leave out first; at full load 8 heights at least")
	flags.IntVar(&o.cfg.Inflight, "inflight", 0, "keep `K` transactions in flight, in the whole cluster (default: enough for the peak)")
	flags.Float64Var(&o.cfg.Rate, "rate", 0, "offer `TX` a second, and count latency from when each was due")
	flags.BoolVar(&o.durable, "durable", false, "keep blocks and votes on disk, synced")
	flags.StringVar(&o.dir, "dir", "", "make --durable's temporary data in `DIR` (default: the system's temporary folder)")
	flags.StringVar(&o.retain, "retain", "", "have --durable's nodes prune old blocks, and keep this `SIZE` of the latest, such as 256MiB")
	flags.IntVar(&o.cfg.Runs, "runs", 1, "run `K` times, each on a new cluster, and report medians")
	flags.BoolVar(&o.cfg.Sweep, "sweep", false, "find the peak, offer shares of it, and plot latency against throughput")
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
		"size": o.cfg.Size > 0, "duration": o.cfg.Duration > 0, "runs": o.cfg.Runs > 0, "inflight": o.cfg.Inflight > 0, "rate": o.cfg.Rate > 0,
		"bandwidth": o.cfg.Cluster.Bandwidth > 0, "loaded": o.cfg.Loaded > 0,
	}); err != nil {
		return err
	}
	changed := cmd.Flags().Changed
	switch format := strings.ToLower(filepath.Ext(o.plot)); {
	case o.cfg.Sweep && changed("rate"):
		return usageErrorf("--sweep chooses its own rates: leave out --rate")
	case changed("plot") && !o.cfg.Sweep:
		return usageErrorf("--plot needs --sweep")
	case changed("dir") && !o.durable:
		return usageErrorf("--dir needs --durable")
	case changed("retain") && !o.durable:
		return usageErrorf("--retain needs --durable")
	case format != ".png" && format != ".svg" && format != ".pdf":
		return usageErrorf("--plot %s: the name must end in .png, .svg or .pdf", o.plot)
	}
	if _, err := os.Stat(filepath.Dir(o.plot)); err != nil {
		return usageErrorf("--plot: %w", err)
	}
	var err error
	if o.cfg.Retain, err = clusterfile.ParseRetain(o.retain); err != nil {
		return usageErrorf("--retain: %w", err)
	}
	if o.durable {
		o.cfg.Cluster.Dir = cmp.Or(o.dir, os.TempDir())
	}
	if o.cfg.Warmup == 0 {
		o.cfg.Warmup = time.Nanosecond // zero would mean the default
	}
	return o.cfg.Check()
}

func (o *benchOrderOptions) measure(cmd *cobra.Command) (_ *orderReport, err error) {
	var profiles outputFiles
	defer profiles.close(&err)
	if o.cfg.CPUProfile, err = profiles.create("cpuprofile", o.cpuProfile); err != nil {
		return nil, err
	}
	if o.cfg.HeapProfile, err = profiles.create("memprofile", o.heapProfile); err != nil {
		return nil, err
	}
	progress := newStatusLine(cmd.ErrOrStderr())
	defer progress.clear()
	o.cfg.Progress = func(step string) {
		progress.clear()
		progress.show(step)
	}
	report, err := experiment.Order(cmd.Context(), o.cfg)
	return (*orderReport)(report), err
}
