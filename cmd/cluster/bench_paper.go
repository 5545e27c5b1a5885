package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"

	"github.com/dbft/dbft/bench/paper"
	"github.com/dbft/dbft/internal/lab/latency"
)

func newBenchPaperCommand() *cobra.Command {
	var cfg paper.Config
	var out string
	cmd := &cobra.Command{
		Use:   "paper --out DIR",
		Short: "Repeat the DBFT paper's experiments",
		Long: `Run the binary consensus, Psync, against the randomized baseline, Coin: by share of nodes
that propose 0, and with the first t nodes faulty in the paper's four ways.

The networks are one datacentre and five datacentres with 100 nodes, and 14 regions with
one node each. All are simulated in virtual time, with the coin's CPU cost as measured on
this machine. A network of up to 16 nodes also runs in real time, over QUIC on loopback
with injected delays; keep the machine quiet for that.

Prints a summary, and writes results.csv and the plots into DIR. Takes about four minutes.`,
		Example: `  cluster bench paper --out results
  cluster bench paper --out results --quick
  cluster bench paper --out results --latency my-pings.csv -n 16`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := requirePositive(cmd, map[string]bool{"instances": cfg.Instances > 0, "nodes": cfg.N > 0}); err != nil {
				return err
			}
			if err := cfg.Check(); err != nil {
				return usageError{err}
			}
			if err := prepareOutDir(out); err != nil {
				return err
			}
			progress := &paperProgress{w: cmd.ErrOrStderr()}
			cfg.Progress = progress.show
			results, runErr := paper.Run(cmd.Context(), cfg)
			progress.clear()
			if results == nil {
				return runErr
			}
			_, printErr := fmt.Fprint(cmd.OutOrStdout(), results)
			paths, err := results.Save(out)
			for _, path := range paths {
				cmd.PrintErrln("wrote", path)
			}
			return errors.Join(runErr, printErr, err)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&out, "out", "", "write results.csv and the plots into `DIR`")
	flags.BoolVar(&cfg.Quick, "quick", false, "run fewer points and instances, within 30 s")
	flags.IntVar(&cfg.Instances, "instances", 0, "run `K` instances a point (default 100, or 10 with --quick)")
	flags.Uint64Var(&cfg.Seed, "seed", 1, "choose the proposals, jitter, faults and the coin's secret by `S`")
	flags.StringVar(&cfg.Latency, "latency", "", "run only on `MATRIX`: "+strings.Join(latency.Names(), ", ")+", or a CSV file")
	flags.IntVarP(&cfg.N, "nodes", "n", 0, "number of nodes on that matrix (default 100, or 14 in 14-regions)")
	flags.BoolVar(&cfg.SimulatedOnly, "simulated-only", false, "leave out the runs in real time")
	completeFlag(cmd, "out", cobra.ShellCompDirectiveFilterDirs)
	completeFlag(cmd, "latency", cobra.ShellCompDirectiveDefault, latency.Names()...)
	return cmd
}

// prepareOutDir finds out before a long run that its results could not be saved.
func prepareOutDir(dir string) error {
	if dir == "" {
		return usageErrorf("say where the results go, such as --out results")
	}
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return usageErrorf("--out: %w", err)
	}
	probe, err := os.CreateTemp(dir, ".probe")
	if err != nil {
		return usageErrorf("--out: %w", err)
	}
	return errors.Join(probe.Close(), os.Remove(probe.Name()))
}

// paperProgress is a bar on a terminal, and elsewhere a line for each stage.
type paperProgress struct {
	w     io.Writer
	stage string
	bar   *progressbar.ProgressBar
}

func (p *paperProgress) show(stage string, done, total int) {
	if p.stage == "" && newStatusLine(p.w).width > 0 {
		// Real instances take far longer than simulated ones, so a forecast would mislead.
		p.bar = progressbar.NewOptions(total, progressbar.OptionSetWriter(p.w), progressbar.OptionShowCount(), progressbar.OptionSetWidth(20),
			progressbar.OptionSetPredictTime(false), progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
	}
	switch {
	case stage == p.stage:
	case p.bar != nil:
		p.bar.Describe(stage)
	default:
		fmt.Fprintln(p.w, "running", stage)
	}
	if p.stage = stage; p.bar != nil {
		_ = p.bar.Set(done) // a bar that cannot be drawn is no reason to stop
	}
}

func (p *paperProgress) clear() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
