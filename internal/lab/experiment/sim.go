package experiment

import (
	"cmp"
	"context"
	"io"
	"math"
	"time"

	"github.com/dbft/dbft/internal/lab/sim"
	"github.com/dbft/dbft/internal/lab/trace"
)

// SimConfig describes the runs of [Simulate]: Seeds of them, from Seed on.
type SimConfig struct {
	sim.Options
	Seed  uint64
	Seeds int
	// Trace, unless nil, gets a diagram in HTML of the first seed, which then runs alone.
	Trace io.Writer
	// Progress, unless nil, is called after each run that is not traced.
	Progress func(*sim.Summary)
}

// SimReport adds up the runs. MessageDelays is set for the lockstep schedule alone.
type SimReport struct {
	Runs          int          `json:"runs"`
	Violations    int          `json:"violations"`
	MessageDelays *int         `json:"message_delays,omitempty"`
	FirstSeed     uint64       `json:"first_seed"`
	RunsPerSecond float64      `json:"runs_per_s"`
	Failures      []SimFailure `json:"failures,omitempty"`
	sim.Counts
}

// SimFailure is a run with a violation, and the command that replays it.
type SimFailure struct {
	Seed     uint64 `json:"seed"`
	Scenario string `json:"scenario"`
	Property string `json:"property"`
	Error    string `json:"error"`
	Replay   string `json:"replay"`
}

// Simulate runs clusters in virtual time. If the context ends, it reports the runs so
// far, but a traced run fails.
func Simulate(ctx context.Context, cfg SimConfig) (_ SimReport, err error) {
	var s sim.Summary
	start := time.Now()
	if cfg.Trace == nil {
		s = sim.Sweep(ctx, cfg.Options, cfg.Seed, cfg.Seeds, cfg.Progress)
	} else {
		scenario := cfg.Scenario(cfg.Seed)
		recorder := trace.NewRecorder(trace.Run{Title: scenario.String(), Command: cfg.Command(cfg.Seed), Behaviors: scenario.Behaviors()})
		s.Add(cfg.Seed, sim.Run(ctx, scenario, recorder))
		err = cmp.Or(context.Cause(ctx), recorder.WriteHTML(cfg.Trace))
	}
	report := SimReport{Runs: s.Runs, Violations: len(s.Failures), FirstSeed: cfg.Seed, Counts: s.Counts}
	report.RunsPerSecond = math.Round(10*float64(s.Runs)/max(time.Since(start), time.Microsecond).Seconds()) / 10
	if cfg.Schedule == sim.Lockstep {
		report.MessageDelays = &s.MessageDelays
	}
	for _, f := range s.Failures {
		report.Failures = append(report.Failures, SimFailure{f.Seed, cfg.Scenario(f.Seed).String(), string(f.Property), f.Error(), cfg.Command(f.Seed)})
	}
	return report, err
}
