package sim

import (
	"cmp"
	"context"
	"runtime"
	"slices"
	"sync"
)

// MaxFailures is the number of failures at which a sweep stops early.
const MaxFailures = 10

// Summary adds up the runs of a sweep.
type Summary struct {
	Runs int
	// Failures are in the order of their seeds.
	Failures []Failure
	// MessageDelays is the highest of any run.
	MessageDelays int
	Counts
}

// Failure is a run with a violation.
type Failure struct {
	Seed uint64
	*Violation
}

// Sweep runs count seeds from first on, on all processors, until they are done,
// [MaxFailures] have failed or the context ends. Unless it is nil, progress is called
// after each run, by one goroutine at a time.
func Sweep(ctx context.Context, o Options, first uint64, count int, progress func(*Summary)) Summary {
	var (
		mu      sync.Mutex
		summary Summary
		started int
		workers sync.WaitGroup
	)
	next := func() (seed uint64, ok bool) {
		mu.Lock()
		defer mu.Unlock()
		started++
		return first + uint64(started-1), started <= count && len(summary.Failures) < MaxFailures && ctx.Err() == nil
	}
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for seed, ok := next(); ok; seed, ok = next() {
				outcome := Run(ctx, o.Scenario(seed), nil)
				if ctx.Err() != nil {
					return
				}
				mu.Lock()
				if summary.Add(seed, outcome); progress != nil {
					progress(&summary)
				}
				mu.Unlock()
			}
		})
	}
	workers.Wait()
	slices.SortFunc(summary.Failures, func(a, b Failure) int { return cmp.Compare(a.Seed, b.Seed) })
	return summary
}

// Add counts one run.
func (s *Summary) Add(seed uint64, outcome Outcome) {
	s.Runs++
	s.add(outcome.Counts)
	s.MessageDelays = max(s.MessageDelays, outcome.MessageDelays)
	if outcome.Violation != nil {
		s.Failures = append(s.Failures, Failure{seed, outcome.Violation})
	}
}
