package experiment

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
)

// AgreeConfig describes one [Agree].
type AgreeConfig struct {
	Cluster testbed.Config
	// Binary runs a binary consensus on the values "0" and "1".
	Binary bool
	// First decides by the paper's rule, as dbft.Node.ProposeFirst does.
	First bool
	// Valid, unless nil, says which values the correct nodes accept.
	Valid func(value []byte) bool
}

// AgreeResult has the time until the last correct node decided.
type AgreeResult struct {
	Decision  string  `json:"decision"`
	N         int     `json:"n"`
	Faulty    int     `json:"faulty"`
	LatencyMS float64 `json:"latency_ms"`
}

// Agree runs one consensus on a new cluster, whose node i proposes values[i]. It fails
// unless all correct nodes decide the same.
func Agree(ctx context.Context, cfg AgreeConfig, values []string) (AgreeResult, error) {
	cfg.Cluster.Configure = func(i int, node *dbft.Config) {
		if i >= cfg.Cluster.Faulty {
			node.ValidValue = cfg.Valid
		}
	}
	cluster, err := testbed.Start(ctx, cfg.Cluster, testbed.Hooks{})
	if err != nil {
		return AgreeResult{}, err
	}
	start := time.Now()
	var others sync.WaitGroup // faulty nodes may never decide
	for i, node := range cluster.Nodes[:cfg.Cluster.Faulty] {
		others.Go(func() { _, _ = cfg.propose(cluster.Context(), node, values[i]) })
		if twin := cluster.Twin(i); twin != nil {
			others.Go(func() { _, _ = cfg.propose(cluster.Context(), twin, values[len(values)-1]) })
		}
	}
	decisions := make([]string, cfg.Cluster.Correct())
	correct, ctx := errgroup.WithContext(cluster.Context())
	for i, node := range cluster.Correct() {
		correct.Go(func() (err error) {
			decisions[i], err = cfg.propose(ctx, node, values[cfg.Cluster.Faulty+i])
			return err
		})
	}
	err = cluster.Explain(correct.Wait())
	result := AgreeResult{decisions[0], cfg.Cluster.N, cfg.Cluster.Faulty, milliseconds(time.Since(start))}
	err = cmp.Or(cluster.Close(), err)
	others.Wait()
	if err == nil && slices.ContainsFunc(decisions, func(d string) bool { return d != result.Decision }) {
		err = fmt.Errorf("%w: they decided %q", testbed.ErrDisagreement, decisions)
	}
	return result, err
}

func (cfg AgreeConfig) propose(ctx context.Context, node *dbft.Node, value string) (string, error) {
	const slot = 1
	if cfg.Binary {
		bit, err := node.ProposeBit(ctx, slot, value == "1")
		if bit {
			return "1", err
		}
		return "0", err
	}
	propose := node.Propose
	if cfg.First {
		propose = node.ProposeFirst
	}
	decision, err := propose(ctx, slot, []byte(value))
	return string(decision), err
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }
