package sim

import (
	"bytes"
	"context"
	"flag"
	"reflect"
	"runtime/debug"
	"testing"

	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/trace"
)

var (
	firstSeed = flag.Uint64("first", 1, "the first seed of TestMixedSeeds")
	seeds     = flag.Int("seeds", 3000, "the number of seeds of TestMixedSeeds")
)

// The tests' heap is tiny and nearly all garbage, so the default would collect it without a pause.
func init() { debug.SetGCPercent(800) }

func sweep(t *testing.T, o Options, first uint64, count int) Summary {
	t.Helper()
	summary := Sweep(t.Context(), o, first, count, nil)
	for _, f := range summary.Failures {
		t.Errorf("%v\n%v\nreplay: %s", o.Scenario(f.Seed), f.Violation, o.Command(f.Seed))
	}
	return summary
}

func TestMixedSeeds(t *testing.T) {
	count := *seeds
	if testing.Short() {
		count /= 10
	}
	c := sweep(t, Options{}, *firstSeed, count).Counts
	t.Logf("%+v", c)
	if min(c.Blocks, c.FetchedValues, c.FetchedBlocks, c.Restarts, c.UnsyncedWrites, c.Faults, c.Snapshots, c.Barriers) == 0 || c.HighestRound < 5 {
		t.Errorf("the seeds leave something out: %+v", c)
	}
}

func TestSeedsCoverEverySizeAndBehavior(t *testing.T) {
	sizes, behaviors, outages := make(map[int]bool), make(map[string]bool), make(map[OutageKind]bool)
	for seed := range uint64(3000) {
		s := Options{}.Scenario(seed)
		sizes[len(s.Members)] = true
		for _, name := range s.Behaviors() {
			behaviors[name] = true
		}
		for _, m := range s.Outages {
			outages[m.Kind] = true
			if m.At+m.For > s.Timely {
				t.Errorf("seed %d: %+v outlasts %v", seed, m, s.Timely)
			}
		}
	}
	for _, b := range append(faulty.Behaviors(), faulty.Behavior(Split), faulty.Behavior(Strand), faulty.Censoring, faulty.Splitting,
		faulty.Junk, faulty.EmptyBlocks, faulty.UnaskedBlocks, faulty.Holding, faulty.Evicting, faulty.Loose, faulty.FalseOffers, faulty.FalseWitness, faulty.Diverging) {
		if !behaviors[string(b)] {
			t.Errorf("no seed has %s", b)
		}
	}
	if len(sizes) != 13 || len(outages) != 9 {
		t.Errorf("sizes %v, outages %v", sizes, outages)
	}
}

func TestSameSeedGivesTheSameTrace(t *testing.T) {
	traced := func(s *Scenario) (Outcome, []byte) {
		recorder := trace.NewRecorder(trace.Run{Behaviors: s.Behaviors()})
		outcome := Run(t.Context(), s, recorder)
		var page bytes.Buffer
		if err := recorder.WriteHTML(&page); err != nil {
			t.Fatal(err)
		}
		return outcome, page.Bytes()
	}
	o := Options{N: 4}
	for seed := range uint64(40) {
		outcome, page := traced(o.Scenario(seed))
		if _, again := traced(o.Scenario(seed)); !bytes.Equal(page, again) {
			t.Errorf("%s: two traces differ", o.Command(seed))
		}
		if untraced := Run(t.Context(), o.Scenario(seed), nil); !reflect.DeepEqual(outcome, untraced) {
			t.Errorf("%s: %+v with a trace, and %+v without", o.Command(seed), outcome, untraced)
		}
	}
}

func TestSweepStopsWithItsContext(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if summary := Sweep(ctx, Options{N: 1}, 1, 1<<30, func(*Summary) { cancel() }); summary.Runs == 0 || summary.Runs == 1<<30 {
		t.Errorf("%d runs", summary.Runs)
	}
}
