// Package paper repeats the experiments of the DBFT paper's appendix: its binary
// consensus, Psync, against the randomized baseline, Coin, by share of members that
// propose 0 and under the four faulty behaviours. docs/experiments.md has the method
// and the results.
package paper

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/latency"
	"github.com/dbft/dbft/wire"
)

const (
	// maxRealNodes is the largest cluster that one small machine runs in real time
	// without its CPU setting the pace.
	maxRealNodes = 16
	minNodes     = 4
	maxInstances = 10_000
)

// ErrConfig is the error for a [Config] that describes no experiment.
var ErrConfig = errors.New("bad experiment")

// Config chooses the experiments. The zero value is the paper's whole evaluation.
type Config struct {
	// Instances is how often each point is run: 100 by default, 10 if Quick.
	Instances int
	// Quick runs fewer points, and a third as many instances in real time.
	Quick bool
	// Seed chooses the proposals, the jitter, the faults and the dealer's secret.
	Seed uint64
	// Latency, if set, names the only network to run on: a built-in matrix or a CSV file.
	Latency string
	// N is the number of nodes on that network: by default 100, and 14 in 14-regions.
	N int
	// SimulatedOnly leaves out the runs in real time, which a network of up to 16
	// nodes otherwise gets beside its simulated ones.
	SimulatedOnly bool
	// Progress, if set, is called after each instance, by one goroutine at a time.
	Progress func(stage string, done, total int)
}

// Check returns an [ErrConfig] if [Run] would.
func (c Config) Check() error {
	_, err := c.plan()
	return err
}

// Run runs the experiments. It fails if any instance breaks agreement, validity or
// termination, or blames a correct node. Beside the error it returns the results of
// the networks that had ended, if any.
func Run(ctx context.Context, cfg Config) (*Results, error) {
	stages, err := cfg.plan()
	if err != nil {
		return nil, err
	}
	var mu sync.Mutex
	done, total := 0, 0
	for _, s := range stages {
		total += len(s.points) * s.instances
	}
	var results *Results
	for i, s := range stages {
		s.finished = func() {
			mu.Lock()
			defer mu.Unlock()
			if done++; cfg.Progress != nil {
				cfg.Progress(s.String(), done, total)
			}
		}
		if err := s.run(ctx); err != nil {
			return results, fmt.Errorf("%v: %w", s, err)
		}
		results = &Results{stages[:i+1]}
	}
	return results, nil
}

func (c Config) plan() (stages []*stage, _ error) {
	names, instances := latency.Names(), 100
	if c.Latency != "" {
		names = []string{c.Latency}
	}
	if c.Quick {
		instances = 10
	}
	if c.Instances != 0 {
		instances = c.Instances
	}
	switch {
	case instances < 1 || instances > maxInstances:
		return nil, fmt.Errorf("%w: a point takes 1 to %d instances, not %d", ErrConfig, maxInstances, instances)
	case c.N != 0 && c.Latency == "":
		return nil, fmt.Errorf("%w: the paper's networks have their own sizes; name a latency matrix to run %d nodes", ErrConfig, c.N)
	case c.N != 0 && (c.N < minNodes || c.N > instance.MaxMembers):
		return nil, fmt.Errorf("%w: it takes %d to %d nodes, not %d", ErrConfig, minNodes, instance.MaxMembers, c.N)
	}
	fewShares := []int{0, 30, randomShare, 70, 100}
	shares, realInstances := []int{0, 10, 20, 30, 40, randomShare, 60, 70, 80, 90, 100}, instances
	if c.Quick {
		shares, realInstances = fewShares, (instances+2)/3
	}
	for _, name := range names {
		matrix, err := latency.Load(name)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrConfig, err)
		}
		if matrix.Max() == 0 {
			return nil, fmt.Errorf("%w: every delay in %s is zero, which leaves no latency to simulate", ErrConfig, name)
		}
		n := c.nodes(name)
		stages = append(stages, &stage{matrix: matrix, n: n, mode: simulated, seed: c.Seed, points: pointsAt(shares), instances: instances})
		if n <= maxRealNodes && !c.SimulatedOnly {
			stages = append(stages, &stage{matrix: matrix, n: n, mode: realTime, links: wire.Loopback, seed: c.Seed, points: pointsAt(fewShares), instances: realInstances})
		}
	}
	return stages, nil
}

func (c Config) nodes(network string) int {
	switch {
	case c.N != 0:
		return c.N
	case network == latency.FourteenRegions:
		return 14
	}
	return 100
}

type algorithm string

const (
	psync     algorithm = "psync"
	coinBased algorithm = "coin"
)

var algorithms = []algorithm{psync, coinBased}

// randomShare makes each proposal a toss-up: the paper's "random proposals".
const randomShare = 50

// behaviors are no fault and Byz1 to Byz4. The last two need a coordinator.
var behaviors = []faulty.Behavior{faulty.Correct, faulty.Flip, faulty.Mute, faulty.RandomCoordinator, faulty.Coalition}

// point is one setting, at which many instances are run.
type point struct {
	algorithm algorithm
	behavior  faulty.Behavior // of the first t nodes
	// zeroPercent is each node's chance to propose 0.
	zeroPercent int
}

func pointsAt(shares []int) (points []point) {
	for _, a := range algorithms {
		for _, share := range shares {
			points = append(points, point{a, faulty.Correct, share})
		}
		for _, b := range behaviors[1:] {
			if a == psync || b == faulty.Flip || b == faulty.Mute {
				points = append(points, point{a, b, randomShare})
			}
		}
	}
	return points
}

func (p point) behaviorName() string {
	if p.behavior == faulty.Correct {
		return "none"
	}
	return string(p.behavior)
}

func (p point) String() string {
	return fmt.Sprintf("%s, behavior %s, %d%% zeros", p.algorithm, p.behaviorName(), p.zeroPercent)
}
