package paper

import (
	"testing"
	"time"

	"github.com/dbft/dbft/bench/internal/coin"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/latency"
	"github.com/dbft/dbft/internal/test/harness"
)

// The tests in this file check the reasons that docs/experiments.md gives for its
// differences from the paper. With -v they print its figures.

// variation is Psync on 100 nodes with one thing changed.
type variation struct {
	network   string
	behavior  faulty.Behavior
	instances int
	// pause is the length of the timers that the paper sets to zero.
	pause time.Duration
	// stretch multiplies the others.
	stretch time.Duration
}

func (v variation) run(t *testing.T) (roundCount, ms summary) {
	if testing.Short() {
		t.Skip("simulates 100 nodes")
	}
	matrix, err := latency.Load(v.network)
	harness.Must(t, err)
	s := &stage{matrix: matrix, n: 100, seed: 1, points: []point{{psync, v.behavior, randomShare}}}
	var outcomes []outcome
	for i := range v.instances {
		tr, usual := s.newTrial(0, i), s.timeouts()
		tr.timeouts = func(round int) time.Duration { return max(usual(round)*max(v.stretch, 1), v.pause) }
		outcomes = append(outcomes, simulate(t, s, tr, make([]coin.Coin, s.n)))
	}
	roundCount, ms = rounds.over(outcomes), latencyMS.over(outcomes)
	t.Logf("%s, %s, pause %v, later timeouts ×%d: %.0f ms, %.1f rounds, at most %.0f",
		v.network, v.behavior, v.pause, max(v.stretch, 1), ms.mean, roundCount.mean, roundCount.max)
	return roundCount, ms
}

func TestWhyByz3EqualsByz1(t *testing.T) {
	extra := func(pause time.Duration) float64 {
		_, byz1 := variation{network: latency.FiveDC, behavior: faulty.Flip, instances: 15, pause: pause}.run(t)
		_, byz3 := variation{network: latency.FiveDC, behavior: faulty.RandomCoordinator, instances: 15, pause: pause}.run(t)
		return byz3.mean/byz1.mean - 1
	}
	if without, with := extra(0), extra(82*time.Millisecond); without > 0.01 || with < 0.1 {
		t.Errorf("random coordinators add %.0f%% without timers and %.0f%% with", 100*without, 100*with)
	}
}

func TestWhyByz4FailsAcrossFiveDatacentres(t *testing.T) {
	without, _ := variation{network: latency.FiveDC, behavior: faulty.Coalition, instances: 4}.run(t)
	with, _ := variation{network: latency.FiveDC, behavior: faulty.Coalition, instances: 4, pause: 10 * time.Millisecond}.run(t)
	if faultyRounds := float64(instance.Group{N: 100}.T()); without.max > 3 || with.p10 <= faultyRounds {
		t.Errorf("the coalition holds up to %v rounds without a pause, and from %v with one", without.max, with.p10)
	}
}

func TestWhyByz4LastsUntilRound36(t *testing.T) {
	usual, _ := variation{network: latency.OneDC, behavior: faulty.Coalition, instances: 4}.run(t)
	longer, _ := variation{network: latency.OneDC, behavior: faulty.Coalition, instances: 4, stretch: 2}.run(t)
	if usual.max != 36 || longer.max != 35 {
		t.Errorf("at most %v rounds, and %v with longer timeouts", usual.max, longer.max)
	}
}
