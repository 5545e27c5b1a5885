package paper

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/latency"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func matrixFile(t *testing.T, ping string) string {
	path := filepath.Join(t.TempDir(), "mine.csv")
	harness.Must(t, os.WriteFile(path, []byte("ping ms,site\nsite,"+ping+"\n"), 0o600))
	return path
}

func TestRealRunWaitsForItsDelaysAndTossesTheSimulatedCoins(t *testing.T) {
	const oneWayMS = 2
	var done, total int
	results, err := Run(t.Context(), Config{Latency: matrixFile(t, "4"), N: 4, Instances: 2,
		Progress: func(_ string, d, all int) { done, total = d, all }})
	harness.Must(t, err)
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
	for ended, stopIn := range []string{"mine, n=4, simulated", "mine, n=4, real"} {
		ctx, cancel := context.WithCancel(t.Context())
		results, err := Run(ctx, Config{Latency: matrixFile(t, "1"), N: 4, Instances: 1, Progress: func(stage string, _, _ int) {
			if stage == stopIn {
				cancel()
			}
		}})
		if cancel(); !errors.Is(err, context.Canceled) || (results != nil) != (ended > 0) {
			t.Errorf("cancelled in %s: %v, with the results %v", stopIn, err, results)
		}
	}
}

// exposed keeps the endpoint that joined last.
type exposed struct {
	wire.Network
	last *wire.Endpoint
}

func (e exposed) Join(cfg wire.Config, h wire.Handler) (_ wire.Endpoint, err error) {
	*e.last, err = e.Network.Join(cfg, h)
	return *e.last, err
}

func TestRealRunOutlivesAFewBrokenLinks(t *testing.T) {
	for _, cuts := range []int{1, maxRelinks + 1} {
		var last wire.Endpoint
		s := &stage{matrix: latency.Uniform(time.Millisecond), n: 4, mode: realTime, instances: 30, points: []point{{psync, faulty.Mute, 0}}}
		s.links = func(n int) (wire.Network, []string, error) {
			network, addresses, err := wire.Loopback(n)
			return exposed{network, &last}, addresses, err
		}
		finished := 0
		s.finished = func() {
			if finished++; finished <= cuts {
				_ = last.Close()
			}
		}
		err := s.run(t.Context())
		if cuts > maxRelinks && !errors.Is(err, errLinkBroke) || cuts == 1 && (err != nil || s.relinks != 1 || finished != s.instances) {
			t.Errorf("%d cuts: %d instances, %d relinks, error %v", cuts, finished, s.relinks, err)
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
