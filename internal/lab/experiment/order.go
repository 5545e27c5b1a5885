package experiment

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"runtime"
	"runtime/pprof"
	"time"

	"github.com/dbft/dbft/bench"
)

// linkLimitTime gives each try of a bare stream half a second.
const linkLimitTime = 4 * time.Second

// sweepLoads are the shares of the peak that a sweep offers.
var sweepLoads = []float64{0.05, 0.25, 0.5, 0.7, 0.85, 0.95}

// OrderConfig describes a series of runs of [bench.Order].
type OrderConfig struct {
	bench.OrderConfig
	// Runs is how often each load runs, on a new cluster each time.
	Runs int
	// Sweep takes the first load for the peak, and goes on to offer shares of it.
	Sweep bool
	// CPUProfile and HeapProfile, unless nil, get profiles of the first run's measured time.
	CPUProfile, HeapProfile io.Writer
	// Progress is called before each step.
	Progress func(step string)
}

// OrderReport has the medians of its Runs at the top level.
type OrderReport struct {
	N        int     `json:"n"`
	Faulty   int     `json:"faulty"`
	Behavior string  `json:"behavior,omitempty"`
	Network  string  `json:"network"`
	DelayMS  float64 `json:"delay_ms"`
	FarMS    float64 `json:"far_ms,omitempty"`
	Latency  string  `json:"latency,omitempty"`
	Size     int     `json:"size"`
	Durable  bool    `json:"durable"`
	Retain   int64   `json:"retain_bytes,omitempty"`
	// BandwidthMbit is each node's uplink, and Loaded how many nodes take the load, if they were set.
	BandwidthMbit float64 `json:"bandwidth_mbit,omitempty"`
	Loaded        int     `json:"loaded,omitempty"`
	bench.OrderResult
	// The link limit is the speed of a bare QUIC stream over (n−1) × size. A lone
	// node has no links, and gets zeros.
	LinkBytesPerS   float64             `json:"link_bytes_per_s"`
	LinkLimitTxPerS float64             `json:"link_limit_tx_per_s"`
	LinkLimitShare  float64             `json:"link_limit_share"`
	Runs            []bench.OrderResult `json:"runs"`
	Sweep           []bench.OrderResult `json:"sweep,omitempty"`
}

// Order runs the series, and then measures the link limit.
func Order(ctx context.Context, cfg OrderConfig) (_ *OrderReport, err error) {
	cluster := cfg.Cluster
	report := &OrderReport{
		N: cluster.N, Faulty: cluster.Faulty, Network: cluster.NetworkName(), Size: cfg.Size, Durable: cluster.Dir != "",
		DelayMS: milliseconds(cluster.Delay), FarMS: milliseconds(cluster.Far), Latency: cluster.Latency,
		BandwidthMbit: cluster.Bandwidth, Loaded: cfg.Loaded, Retain: cfg.Retain,
	}
	if cluster.Faulty > 0 {
		report.Behavior = cluster.Behavior
	}
	var profileErr error
	profiled := cfg
	profiled.Measuring = func() func() { return cfg.startProfiles(&profileErr) }
	if report.Runs, err = profiled.repeat(ctx, ""); err != nil || profileErr != nil {
		return nil, cmp.Or(err, profileErr)
	}
	report.OrderResult = bench.MedianOrder(report.Runs)

	for i := 0; cfg.Sweep && i < len(sweepLoads); i++ {
		cfg.Rate = max(math.Round(sweepLoads[i]*report.TxPerS), 1)
		runs, err := cfg.repeat(ctx, fmt.Sprintf(" at %.0f%% of the peak", 100*sweepLoads[i]))
		if err != nil {
			return nil, err
		}
		report.Sweep = append(report.Sweep, bench.MedianOrder(runs))
	}

	if cluster.N > 1 {
		cfg.Progress("measuring the link limit")
		if report.LinkBytesPerS, err = bench.LinkLimit(ctx, min(cfg.Duration, linkLimitTime)); err != nil {
			return nil, fmt.Errorf("link limit: %w", err)
		}
		report.LinkLimitTxPerS = report.LinkBytesPerS / float64((cluster.N-1)*cfg.Size)
		report.LinkLimitShare = report.TxPerS / report.LinkLimitTxPerS
	}
	return report, nil
}

// repeat runs one load. Only the first run is profiled.
func (cfg OrderConfig) repeat(ctx context.Context, load string) (results []bench.OrderResult, _ error) {
	for run := range cfg.Runs {
		cfg.Progress(fmt.Sprintf("run %d of %d%s", run+1, cfg.Runs, load))
		result, err := bench.Order(ctx, cfg.OrderConfig)
		if err != nil {
			return nil, err
		}
		results, cfg.Measuring = append(results, result), nil
	}
	return results, nil
}

func (cfg OrderConfig) startProfiles(err *error) (stop func()) {
	if cfg.CPUProfile != nil {
		*err = pprof.StartCPUProfile(cfg.CPUProfile)
	}
	return func() {
		if cfg.CPUProfile != nil {
			pprof.StopCPUProfile()
		}
		if cfg.HeapProfile != nil {
			runtime.GC() // the profile is as of the last collection
			*err = errors.Join(*err, pprof.WriteHeapProfile(cfg.HeapProfile))
		}
	}
}
