package paper

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dbft/dbft/bench/internal/coin"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/latency"
	"github.com/dbft/dbft/wire"
)

type mode string

const (
	simulated mode = "simulated"
	realTime  mode = "real"
)

// stage is all the points of one network, in virtual or in real time. Instance i has
// the same proposals and coin tosses in both, so that the two can be compared.
type stage struct {
	matrix    latency.Matrix
	n         int
	mode      mode
	seed      uint64
	points    []point
	instances int
	finished  func() // is called after each instance
	links     func(n int) (wire.Network, []string, error)

	coinCost coin.Cost
	relinks  int
	outcomes [][]outcome // by point and instance
}

// network is the matrix's name, without a file's folder and ending.
func (s *stage) network() string {
	name := filepath.Base(s.matrix.Name)
	return strings.TrimSuffix(name, filepath.Ext(name))
}

func (s *stage) String() string { return fmt.Sprintf("%s, n=%d, %s", s.network(), s.n, s.mode) }

func (s *stage) run(ctx context.Context) error {
	s.outcomes = make([][]outcome, len(s.points))
	for p := range s.outcomes {
		s.outcomes[p] = make([]outcome, s.instances)
	}
	coins := coin.Deal(s.n, fmt.Append(nil, s.seed))
	if s.mode == realTime {
		return s.runReal(ctx, coins)
	}
	s.coinCost = coin.Measure(coins)
	return s.runSimulated(ctx, coins)
}

// runSimulated runs instance i of all points on one goroutine. They toss the same
// coins, whose cryptography is thus done once, and not once for each node and point.
func (s *stage) runSimulated(ctx context.Context, coins []coin.Coin) error {
	return each(ctx, s.instances, runtime.GOMAXPROCS(0), func(ctx context.Context, i int) error {
		sim, coins := newSimulator(s.matrix, s.n, s.coinCost), coin.Memoize(coins)
		for p := range s.points {
			t := s.newTrial(p, i)
			sim.run(t, coins)
			if err := s.record(ctx, p, t); err != nil {
				return err
			}
		}
		return nil
	})
}

// realConcurrency is how many instances share the real links at a time. They wait for
// the network most of the time, so this many keep about one core busy at n=14.
const realConcurrency = 5

// maxRelinks is how often a real run starts again on new links.
const maxRelinks = 3

// runReal outlives a broken link, which a stall of the machine for a few seconds is
// enough to cause. The instances that were under way are run again, and it is reported.
func (s *stage) runReal(ctx context.Context, coins []coin.Coin) error {
	done := make([]bool, s.instances*len(s.points))
	for ; ; s.relinks++ {
		if err := s.runOnMesh(ctx, coins, done); !errors.Is(err, errLinkBroke) || s.relinks == maxRelinks {
			return err
		}
	}
}

func (s *stage) runOnMesh(ctx context.Context, coins []coin.Coin, done []bool) error {
	m, err := openMesh(ctx, s.links, s.matrix, s.n)
	if err != nil {
		return err
	}
	defer m.close()
	// Points take turns, so that a busy spell of the machine falls on all alike.
	return each(ctx, len(done), concurrencyOn(s.matrix), func(ctx context.Context, turn int) error {
		if done[turn] {
			return nil
		}
		p := turn % len(s.points)
		t := s.newTrial(p, turn/len(s.points))
		m.run(ctx, t, coins, uint64(turn))
		err := s.record(ctx, p, t)
		done[turn] = err == nil
		return err
	})
}

// each calls do for 0 to count−1, a limited number at once, until one fails.
func each(ctx context.Context, count, limit int, do func(context.Context, int) error) error {
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(limit)
	for i := 0; i < count && running.Err() == nil; i++ {
		group.Go(func() error { return do(running, i) })
	}
	return cmp.Or(group.Wait(), ctx.Err())
}

// concurrencyOn is lower on a fast network, whose instances leave the CPU less idle.
func concurrencyOn(m latency.Matrix) int {
	const delayPerInstance = 30 * time.Millisecond
	return min(max(int(m.Max()/delayPerInstance), 1), realConcurrency)
}

func (s *stage) record(ctx context.Context, p int, t *trial) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	o, err := t.outcome()
	if err != nil {
		return fmt.Errorf("%v, seed %d, instance %d: %w", t.point, s.seed, t.number, err)
	}
	s.outcomes[p][t.number] = o
	s.finished()
	return nil
}

// timeouts are the paper's: none for t rounds, then doubling. It does not say from
// what. Here that is the network's longest delay.
func (s *stage) timeouts() instance.Timeouts {
	const maxDoublings = 20
	free, first := instance.Group{N: s.n}.T(), s.matrix.Max()
	return func(round int) time.Duration {
		if round <= free {
			return 0
		}
		return first << min(round-free-1, maxDoublings)
	}
}
