package paper

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func matrixFile(t *testing.T, ping string) string {
	path := filepath.Join(t.TempDir(), "mine.csv")
	if err := os.WriteFile(path, []byte("ping ms,site\nsite,"+ping+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestRealRunWaitsForItsDelaysAndTossesTheSimulatedCoins(t *testing.T) {
	const oneWayMS = 2
	var done, total int
	results, err := Run(t.Context(), Config{Latency: matrixFile(t, "4"), N: 4, Instances: 2,
		Progress: func(_ string, d, all int) { done, total = d, all }})
	if err != nil {
		t.Fatal(err)
	}
	if done != total || total != 2*(28+16) {
		t.Errorf("progress ended at %d of %d", done, total)
	}
	virtual, live := results.stages[0], results.stages[1]
	for _, p := range live.points {
		got := rounds.at(live, p).mean
		if want := rounds.at(virtual, p).mean; p.zeroPercent%100 == 0 && got != want {
			t.Errorf("%v: %v rounds, but %v when simulated", p, got, want)
		}
		if ms := latencyMS.at(live, p).mean; ms < oneWayMS {
			t.Errorf("%v: %v ms is less than one message takes", p, ms)
		}
	}
}

func TestRunStopsWhenCancelled(t *testing.T) {
	for _, stopIn := range []string{"mine, n=4, simulated", "mine, n=4, real"} {
		ctx, cancel := context.WithCancel(t.Context())
		_, err := Run(ctx, Config{Latency: matrixFile(t, "1"), N: 4, Instances: 1, Progress: func(stage string, _, _ int) {
			if stage == stopIn {
				cancel()
			}
		}})
		if cancel(); !errors.Is(err, context.Canceled) {
			t.Errorf("cancelled in %s: %v", stopIn, err)
		}
	}
}

func TestBadConfigIsRefused(t *testing.T) {
	for _, cfg := range []Config{
		{Instances: -1}, {Instances: maxInstances + 1}, {N: 16}, {Latency: "one-dc", N: 3}, {Latency: "one-dc", N: 257},
		{Latency: "no-such-file.csv"}, {Latency: matrixFile(t, "0")}, {Latency: matrixFile(t, "far")},
	} {
		if err := cfg.Check(); !errors.Is(err, ErrConfig) {
			t.Errorf("%+v: %v", cfg, err)
		}
	}
}

func TestSummary(t *testing.T) {
	var outcomes []outcome
	for _, v := range []float64{7, 1, 1, 1, 7, 1, 7, 7, 0, 8} {
		outcomes = append(outcomes, outcome{rounds: v, lastRound: v + 1})
	}
	got := rounds.over(outcomes)
	if want := (summary{mean: 4, stderr: got.stderr, p10: 0, p90: 7, max: 9}); got != want || got.stderr < 1.074 || got.stderr > 1.076 {
		t.Errorf("got %+v, want %+v with a standard error of 1.075", got, want)
	}
}
