// Package testbed runs a whole cluster in one process, with faulty nodes and
// delayed or thin links if asked, and checks block by block that the correct nodes agree.
package testbed

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/latency"
	"github.com/dbft/dbft/wire"
)

// LinkPatience is how long a cluster may take to link up.
const LinkPatience = 3 * time.Minute

// Cluster is a running cluster.
type Cluster struct {
	// Nodes are in the order of their numbers, so the faulty ones come first.
	Nodes []*dbft.Node
	// Configs are what the nodes first start with.
	Configs []dbft.Config
	// Base is the height that the chain had at the start. Hooks see the later blocks.
	Base uint64

	cfg      Config
	network  wire.Network
	twins    []*dbft.Node
	follower *follower
	ctx      context.Context
	cancel   context.CancelCauseFunc
}

// New prepares a cluster, and starts no node. The seed is the adversary's. Unlike
// Start, it does not check cfg, and so takes any behaviour of package faulty.
func New(ctx context.Context, cfg Config, seed uint64, hooks Hooks) (*Cluster, error) {
	configs, network, err := seededConfigs(cfg, seed)
	if err != nil {
		return nil, err
	}
	c := &Cluster{Nodes: make([]*dbft.Node, cfg.N), Configs: configs, cfg: cfg, network: network, twins: make([]*dbft.Node, cfg.N), follower: newFollower(cfg, hooks)}
	c.ctx, c.cancel = context.WithCancelCause(ctx)
	return c, nil
}

// Start starts a cluster, and returns once its correct nodes are all linked.
func Start(ctx context.Context, cfg Config, hooks Hooks) (*Cluster, error) {
	if err := cfg.Check(); err != nil {
		return nil, err
	}
	c, err := New(ctx, cfg, rand.Uint64(), hooks)
	if err != nil {
		return nil, err
	}
	if c.Base, err = prepareData(c.Configs); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	for i, config := range c.Configs {
		if i >= cfg.Faulty {
			config.App = nil
			c.follower.resume(i, c.Base)
		}
		if err := c.StartNode(c.ctx, i, config); err != nil {
			return nil, errors.Join(fmt.Errorf("node %d: %w", i, err), c.Close())
		}
	}
	if err := c.AwaitLinks(); err != nil {
		_ = c.Close() // it can only repeat err
		return nil, err
	}
	if cfg.Behavior == Crash {
		for _, node := range c.Nodes[:cfg.Faulty] {
			_ = node.Close() // a faulty node's error is nobody's concern
		}
	}
	return c, nil
}

// NodeConfigs returns the configs of a cluster's nodes, which share a new network.
func NodeConfigs(cfg Config) ([]dbft.Config, error) {
	configs, _, err := seededConfigs(cfg, rand.Uint64())
	return configs, err
}

func seededConfigs(cfg Config, seed uint64) ([]dbft.Config, wire.Network, error) {
	matrix, err := cfg.matrix()
	if err != nil {
		return nil, nil, err
	}
	keys, err := loadKeys(cfg)
	if err != nil {
		return nil, nil, err
	}
	network, addresses, err := newNetwork(cfg, matrix, seed)
	if err != nil {
		return nil, nil, err
	}
	members := make([]dbft.Member, cfg.N)
	for i := range members {
		members[i] = dbft.Member{Address: addresses[i], Key: keys[i].Public()}
	}
	configs := make([]dbft.Config, cfg.N)
	for i := range configs {
		configs[i] = dbft.Config{Members: members, Key: keys[i], Network: network, Dir: dataDir(cfg.Dir, i)}
		if cfg.Configure != nil {
			cfg.Configure(i, &configs[i])
		}
	}
	return configs, network, nil
}

// NextConfig returns that of a correct member that may be added next, with a new key, and its address.
// It lacks an Invitation. Once it is a member, append it to Configs, and nil to Nodes.
func (c *Cluster) NextConfig() (config dbft.Config, address string, err error) {
	i := len(c.Configs)
	config = dbft.Config{Members: c.Configs[0].Members, Key: dbft.GenerateKey(), Network: c.network, Dir: dataDir(c.cfg.Dir, i)}
	addresses := []string{memoryAddress(i)}
	if c.cfg.Network != Memory {
		matrix, _ := c.cfg.matrix() // New has read it
		if config.Network, addresses, err = newNetwork(Config{N: 1, Bandwidth: c.cfg.Bandwidth}, matrix, 0); err != nil {
			return config, "", err
		}
	}
	if c.cfg.Configure != nil {
		c.cfg.Configure(i, &config)
	}
	return config, addresses[0], nil
}

func memoryAddress(i int) string { return "memory:" + strconv.Itoa(i%65535+1) }

func newNetwork(cfg Config, matrix latency.Matrix, seed uint64) (network wire.Network, addresses []string, err error) {
	if cfg.Network == Memory {
		network = wire.NewMemory()
		for i := range cfg.N {
			addresses = append(addresses, memoryAddress(i))
		}
	} else if network, addresses, err = wire.Loopback(cfg.N); err != nil {
		return nil, nil, err
	}
	network = latency.Wrap(latency.Limit(network, cfg.UplinkBytes()), matrix)
	if cfg.Faulty > 0 && cfg.Behavior != Crash {
		members := faulty.First(cfg.N, cfg.Faulty, faulty.Behavior(cfg.Behavior))
		network = faulty.Wrap(network, faulty.New(faulty.Config{Members: members, Seed: seed, Delay: matrix.Max()}))
	}
	return network, addresses, nil
}

// StartNode starts node i, which must not be running. A correct node's blocks are
// audited before its App gets them. Without an App, it goes on from [Cluster.Applied].
func (c *Cluster) StartNode(ctx context.Context, i int, config dbft.Config) error {
	if i >= c.cfg.Faulty {
		audited := app{c.follower, i, config.App}
		if config.App = audited; config.Retain > 0 && audited.own == nil {
			config.App = statelessApp{audited}
		}
	}
	node, err := dbft.Start(ctx, config)
	if err != nil {
		return err
	}
	c.Nodes[i] = node
	switch {
	case i >= c.cfg.Faulty:
		go func() {
			if <-node.Done(); hasFailed(node) {
				c.cancel(fmt.Errorf("node %d: %w", i, node.Err()))
			}
		}()
	case faulty.Behavior(c.cfg.Behavior) == faulty.Twins:
		config.Dir, config.Existing = "", false
		c.twins[i], err = dbft.Start(ctx, config)
	}
	return err
}

// Applied is the height of the last block that a correct node has given its App.
func (c *Cluster) Applied(i int) uint64 { return c.follower.height(i) }

// AwaitLinks waits until the correct nodes are all linked. That keeps handshakes out of
// measurements, and a slow starter from missing more blocks than the others remember.
func (c *Cluster) AwaitLinks() error {
	first := c.cfg.Faulty
	if c.cfg.Behavior == Crash {
		first = 0
	}
	for _, node := range c.Correct() {
		if err := AwaitLinks(c.ctx, first, func() (dbft.Status, error) { return node.Status(), nil }); err != nil {
			return err
		}
	}
	return nil
}

// AwaitLinks polls a node's status until it is ready, and linked to all members from first on.
func AwaitLinks(ctx context.Context, first int, status func() (dbft.Status, error)) error {
	isDown := func(m dbft.MemberStatus) bool { return !m.Linked && !m.Removed }
	for deadline := time.Now().Add(LinkPatience); ; {
		st, err := status()
		switch {
		case err != nil, st.Ready && !slices.ContainsFunc(st.Members[first:], isDown):
			return err
		case time.Now().After(deadline):
			return fmt.Errorf("node %d is not linked to all the others after %v: %s", st.Self, LinkPatience, st.Waiting)
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(2 * time.Millisecond):
		}
	}
}

// Correct returns the correct nodes.
func (c *Cluster) Correct() []*dbft.Node { return c.Nodes[c.cfg.Faulty:] }

// Twin returns the second node behind a member that has one, or else nil.
func (c *Cluster) Twin(i int) *dbft.Node { return c.twins[i] }

// Context ends when Start's does, when the cluster is closed, or when a correct
// node fails or disagrees. Its cause says which.
func (c *Cluster) Context() context.Context { return c.ctx }

// Explain returns why the cluster stopped, if err is just a consequence of that.
func (c *Cluster) Explain(err error) error {
	if errors.Is(err, context.Canceled) && c.ctx.Err() != nil {
		return context.Cause(c.ctx)
	}
	return err
}

// Close stops all nodes, and returns the error of the first correct one that failed.
func (c *Cluster) Close() error {
	c.cancel(nil)
	var closing sync.WaitGroup
	for _, node := range slices.Concat(c.Nodes, c.twins) {
		if node != nil {
			closing.Go(func() { _ = node.Close() }) // Err repeats the error
		}
	}
	closing.Wait()
	for i, node := range c.Nodes {
		if i >= c.cfg.Faulty && node != nil && hasFailed(node) {
			return fmt.Errorf("node %d: %w", i, node.Err())
		}
	}
	return nil
}

func hasFailed(node *dbft.Node) bool {
	return node.Err() != nil && !errors.Is(node.Err(), dbft.ErrRemoved)
}
