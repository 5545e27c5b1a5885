package sim

import (
	"flag"
	"slices"
	"testing"
)

var rotSeeds = flag.Int("rot-seeds", 150, "the number of runs of TestRottenBlocksAreRepaired")

// A run ends only when each block is again what it was.
func TestRottenBlocksAreRepaired(t *testing.T) {
	o := Options{Protocol: Log, N: 4}
	var counts Counts
	var anywhere, allButOne bool
	for seed, runs := *firstSeed, 0; runs < *rotSeeds; seed++ {
		s := o.Scenario(seed)
		if len(s.Rots) == 0 {
			continue
		}
		outcome := Run(t.Context(), s, nil)
		if runs++; outcome.Violation != nil {
			t.Errorf("%v\n%v\nreplay: %s", s, outcome.Violation, o.Command(seed))
		}
		counts.add(outcome.Counts)
		if outcome.Repairs > 0 {
			anywhere = anywhere || slices.ContainsFunc(s.Rots, func(r Rot) bool { return r.Anywhere })
			allButOne = allButOne || s.Rots[0].Members.Len() == len(s.correct())-1
		}
	}
	if t.Logf("%+v", counts); !anywhere || !allButOne || counts.Restarts == 0 {
		t.Errorf("the seeds leave something out: %+v", counts)
	}
}
