package harness

import (
	"context"
	"errors"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
)

// ErrPlanted is the one error with which a node may stop and not fail the test.
var ErrPlanted = errors.New("planted failure")

// Cluster is a cluster in the test's process.
type Cluster struct {
	*testbed.Cluster
	// Faulty is how many members, from 0 on, may fail and be blamed. A test that makes
	// members misbehave by its own means raises it.
	Faulty int

	t       testing.TB
	options []Option
	tallies auditor
}

// Option changes node i's Config.
type Option = func(i int, cfg *dbft.Config)

// Durable gives each node a data folder.
func Durable(t testing.TB) Option { return func(_ int, cfg *dbft.Config) { cfg.Dir = t.TempDir() } }

// Start starts n correct nodes on loopback QUIC, and does not wait for their links.
func Start(t testing.TB, n int, options ...Option) *Cluster {
	return New(t, testbed.Config{N: n}, testbed.Hooks{}, options...).Start(Range(0, n)...)
}

// StartInMemory is Start without sockets, for tests that are not about the links.
func StartInMemory(t testing.TB, n int, options ...Option) *Cluster {
	return New(t, testbed.Config{N: n, Network: testbed.Memory}, testbed.Hooks{}, options...).Start(Range(0, n)...)
}

// New prepares a cluster, and starts no node. The options have the last word, also on
// Members, Key and Dir. Blocks that are in a data folder already are audited too.
func New(t testing.TB, cfg testbed.Config, hooks testbed.Hooks, options ...Option) *Cluster {
	bed, err := testbed.New(t.Context(), cfg, Seed(t), hooks)
	Must(t, err)
	for i := range bed.Configs {
		for _, option := range options {
			option(i, &bed.Configs[i])
		}
	}
	c := &Cluster{Cluster: bed, Faulty: cfg.Faulty, t: t, options: options, tallies: auditor{states: make(map[uint64]tallyState)}}
	t.Cleanup(func() {
		c.Stop(Range(0, len(c.Nodes))...)
		_ = c.Close() // for the twins; Stop has reported the errors
	})
	return c
}

// Start starts members that are not running.
func (c *Cluster) Start(members ...int) *Cluster {
	c.t.Helper()
	for _, i := range members {
		c.start(i, c.Configs[i])
	}
	return c
}

func (c *Cluster) start(i int, cfg dbft.Config) {
	c.t.Helper()
	tally, ok := cfg.App.(*Tally)
	if !ok {
		Must(c.t, c.StartNode(c.t.Context(), i, cfg))
		return
	}
	// The testbed's audit would stand between the node and the tally's optional methods.
	c.tallies.watch(i, tally)
	node, err := dbft.Start(c.t.Context(), cfg)
	Must(c.t, err)
	c.Nodes[i] = node
}

// Stop closes members, if they run. A correct one must not have failed, nor blame another.
func (c *Cluster) Stop(members ...int) {
	c.t.Helper()
	for _, i := range members {
		if c.Nodes[i] == nil {
			continue
		}
		status, err := c.Nodes[i].Status(), c.Nodes[i].Close()
		if i >= c.Faulty && err != nil && !errors.Is(err, ErrPlanted) {
			c.t.Errorf("node %d: %v", i, err)
		}
		for k, m := range status.Members {
			if min(i, k) >= c.Faulty && len(m.Faults) > 0 {
				c.t.Errorf("node %d blames the correct node %d: %v", i, k, m.Faults)
			}
		}
		if c.t.Failed() {
			c.t.Logf("node %d: %+v", i, status)
		}
	}
}

// Restart stops a member, and starts it with its first Config, changed by the options.
// One without a data folder rejoins.
func (c *Cluster) Restart(i int, options ...func(*dbft.Config)) {
	c.t.Helper()
	c.Stop(i)
	cfg := c.Configs[i]
	cfg.Rejoin = cfg.Dir == ""
	for _, option := range options {
		option(&cfg)
	}
	c.start(i, cfg)
}

// Commit commits a transaction through a member.
func (c *Cluster) Commit(i int, tx string) dbft.Receipt {
	c.t.Helper()
	return c.CommitAll(i, dbft.Tx{Data: []byte(tx)})[0]
}

// CommitAll commits transactions through a member, in one call.
func (c *Cluster) CommitAll(i int, txs ...dbft.Tx) []dbft.Receipt {
	c.t.Helper()
	ctx := Patient(c.t)
	pending, err := c.Nodes[i].Enqueue(ctx, txs...)
	Must(c.t, err)
	receipts, err := pending.Wait(ctx)
	Must(c.t, err)
	return receipts
}

// Await is [Eventually], but gives up as soon as a correct node fails.
func (c *Cluster) Await(what string, holds func() bool) {
	c.t.Helper()
	Eventually(c.t, what, func() bool {
		if err := context.Cause(c.Context()); !errors.Is(err, ErrPlanted) {
			Must(c.t, err)
		}
		return holds()
	})
}

// AwaitStatus waits until a member's status meets a condition, and returns it.
func (c *Cluster) AwaitStatus(i int, what string, met func(dbft.Status) bool) (status dbft.Status) {
	c.t.Helper()
	defer func() {
		if c.t.Failed() {
			c.t.Logf("node %d was last waiting for %q, with the alarms %q", i, status.Waiting, status.Alarms)
		}
	}()
	c.Await(what, func() bool { status = c.Nodes[i].Status(); return met(status) })
	return status
}

// App is an application that has the blocks up to From, and calls Do with each later one.
type App struct {
	From uint64
	Do   func(*dbft.Block) error
}

// Applied implements dbft.App.
func (a App) Applied() uint64 { return a.From }

// Apply implements dbft.App.
func (a App) Apply(b *dbft.Block) error { return a.Do(b) }

// Gate returns an application that holds all receipts back until it is opened.
func Gate(t testing.TB) (app App, open func()) {
	ctx, open := context.WithCancel(t.Context())
	return App{Do: func(*dbft.Block) error { <-ctx.Done(); return nil }}, open
}
