package paper

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft/bench/internal/coin"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/latency"
)

// simulate runs one instance of a stage's only point.
func simulate(t *testing.T, s *stage, tr *trial, coins []coin.Coin) outcome {
	t.Helper()
	newSimulator(s.matrix, s.n, s.coinCost).run(tr, coins)
	o, err := tr.outcome()
	if err != nil {
		t.Fatalf("%v, n=%d, seed %d, instance %d: %v", tr.point, s.n, s.seed, tr.number, err)
	}
	return o
}

// unevenMatrix gives each link a delay of its own, from 1 ms to a second.
func unevenMatrix(n int, rng *rand.Rand) latency.Matrix {
	m := latency.Matrix{OneWay: make([][]time.Duration, n)}
	for from := range n {
		for range n {
			m.OneWay[from] = append(m.OneWay[from], time.Millisecond<<rng.IntN(11))
		}
	}
	return m
}

func TestBothAlgorithmsAreSafeAndLiveOnRandomNetworksWithFaults(t *testing.T) {
	for _, n := range []int{4, 5, 6, 7, 10} {
		coins := coin.Memoize(coin.Deal(n, fmt.Append(nil, n)))
		for seed := range uint64(40) {
			rng := rand.New(rand.NewPCG(seed, uint64(n)))
			s := &stage{matrix: unevenMatrix(n, rng), n: n, seed: seed}
			for _, a := range algorithms {
				for _, b := range append(slices.Clone(behaviors), faulty.Equivocate) {
					s.points = []point{{a, b, 25 * rng.IntN(5)}}
					simulate(t, s, s.newTrial(0, int(seed%3)), coins)
				}
			}
		}
	}
}

func TestUnanimousLatencyIsTheSumOfItsSteps(t *testing.T) {
	const n, delay = 13, 100 * time.Millisecond
	s := &stage{matrix: latency.Uniform(delay), n: n}
	s.coinCost = coin.Cost{Reveal: 50 * time.Millisecond, Verify: 70 * time.Millisecond, Combine: 300 * time.Millisecond}
	coins := coin.Memoize(coin.Deal(n, nil))
	for p, perRound := range map[point]time.Duration{
		{psync, faulty.Correct, 0}:     2 * delay,
		{psync, faulty.Mute, 100}:      2 * delay,
		{coinBased, faulty.Correct, 0}: 3*delay + s.coinCost.Reveal + 4*s.coinCost.Verify + s.coinCost.Combine,
	} {
		s.points = []point{p}
		o := simulate(t, s, s.newTrial(0, 0), coins)
		if want := o.rounds * milliseconds(perRound); math.Abs(o.latencyMS-want) > jitter*o.rounds*milliseconds(3*delay) {
			t.Errorf("%v: %.0f ms in %v rounds, want about %.0f", p, o.latencyMS, o.rounds, want)
		}
		if want := float64(1 + p.zeroPercent/100); p.algorithm == psync && (o.rounds != want || o.lastRound != want) {
			t.Errorf("%v: decided in round %v, want %v", p, o.rounds, want)
		}
	}
}

func TestSameSeedGivesTheSameOutcome(t *testing.T) {
	run := func(seed uint64) (outcomes []outcome) {
		s := &stage{matrix: latency.Uniform(time.Millisecond), n: 7, seed: seed, points: pointsAt([]int{randomShare})}
		coins := coin.Memoize(coin.Deal(s.n, nil))
		for p := range s.points {
			outcomes = append(outcomes, simulate(t, s, s.newTrial(p, 0), coins))
		}
		return outcomes
	}
	if first := run(1); !slices.Equal(first, run(1)) || slices.Equal(first, run(2)) {
		t.Error("the outcomes do not follow the seed")
	}
}

func TestRefereeCatchesEachViolation(t *testing.T) {
	decide := func(tr *trial, node int, v instance.Bit) { tr.decide(node, instance.RoundBit{Round: 1, Bit: v}, 0) }
	for want, play := range map[string]func(*trial){
		"validity":    func(tr *trial) { decide(tr, 1, 0) },
		"agreement":   func(tr *trial) { tr.proposed = instance.Both; decide(tr, 1, 0); decide(tr, 2, 1) },
		"termination": func(tr *trial) { decide(tr, 0, 1); decide(tr, 1, 1); decide(tr, 2, 1) },
		"blames":      func(tr *trial) { tr.blame(1, instance.Fault{Member: 2}) },
	} {
		tr := (&stage{n: 4, points: []point{{psync, faulty.Flip, 0}}}).newTrial(0, 0)
		play(tr)
		if _, err := tr.outcome(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %q", err, want)
		}
	}
}

func TestTimeoutsAreZeroForTRoundsAndThenDouble(t *testing.T) {
	timeouts := (&stage{matrix: latency.Uniform(latency.MaxDelay), n: 100}).timeouts()
	for round, want := range map[int]time.Duration{1: 0, 33: 0, 34: time.Minute, 36: 4 * time.Minute, maxRound: time.Minute << 20} {
		if got := timeouts(round); got != want {
			t.Errorf("round %d: %v, want %v", round, got, want)
		}
	}
}

func TestEventHeapYieldsTheEarliestEvent(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	var a eventHeap
	var model []time.Duration
	for step := range 5000 {
		if len(model) == 0 || rng.IntN(5000) > step {
			at := time.Duration(rng.IntN(300))
			a.push(event{at: at})
			model = append(model, at)
			continue
		}
		i := slices.Index(model, slices.Min(model))
		if got := a.pop().at; got != model[i] {
			t.Fatalf("step %d: got %d, want %d", step, got, model[i])
		}
		model = slices.Delete(model, i, i+1)
	}
}
