package sim

import (
	"flag"
	"testing"
)

var (
	firstSeed = flag.Uint64("first", 1, "the first seed of TestMixedSeeds")
	seeds     = flag.Int("seeds", 3000, "the number of seeds of TestMixedSeeds")
)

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
		count /= 20
	}
	c := sweep(t, Options{}, *firstSeed, count).Counts
	t.Logf("%+v", c)
	if min(c.Blocks, c.FetchedValues, c.FetchedBlocks, c.Restarts, c.UnsyncedWrites, c.Faults) == 0 || c.HighestRound < 5 {
		t.Errorf("the seeds leave something out: %+v", c)
	}
}
