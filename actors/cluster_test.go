package actors_test

import (
	"errors"
	"log/slog"
	"sync"
	"testing"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/actors"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/audit"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

var must = harness.Must

// cluster is four members at a level below the harness's, for tests that choose
// what package dbft does not let them: a node's store, or a probe in its machines.
type cluster struct {
	t       *testing.T
	members wire.Cluster
	configs []dbft.Config
	nodes   [4]*actors.Node
	root    *actor.RootContext

	mu    sync.Mutex
	chain audit.Chain
}

var silent = slog.New(slog.DiscardHandler)

func newCluster(t *testing.T) *cluster {
	configs, err := testbed.NodeConfigs(testbed.Config{N: 4, Network: testbed.Memory})
	must(t, err)
	system := actor.NewActorSystem(actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger { return silent }))
	return &cluster{t: t, members: wire.Cluster{Members: configs[0].Members}, configs: configs, root: system.Root}
}

// start starts a member, whose blocks go to the audit.
func (c *cluster) start(i int, change func(*actors.Config)) {
	c.mu.Lock()
	applied := c.chain.Height(i)
	c.mu.Unlock()
	cfg := actors.Config{
		Replica: replica.Config{
			Group: instance.Group{N: len(c.nodes), Self: i}, Identity: c.members.Identity(), Pipeline: dbft.DefaultPipeline,
			MaxTx: dbft.DefaultMaxTxSize, BatchSize: 1 << 16, KeyHorizon: dbft.DefaultKeyHorizon,
		},
		Store: store.NewMemory(), Network: c.configs[i].Network, PoolSize: 1 << 20, Logger: silent,
		Link:    wire.Config{Cluster: c.members, Self: i, Key: c.configs[i].Key, MaxPayload: chain.MaxPayload(dbft.DefaultMaxTxSize)},
		Applied: applied, Apply: func(b *chain.Block) error {
			c.mu.Lock()
			defer c.mu.Unlock()
			return c.chain.Extend(i, audit.Block{Height: b.Height, Parent: b.Parent, Hash: b.Hash})
		},
	}
	change(&cfg)
	node, err := actors.Start(c.root, cfg)
	must(c.t, err)
	c.nodes[i] = node
	c.t.Cleanup(func() {
		if err := node.Close(); errors.Is(err, audit.ErrDisagreement) {
			c.t.Error(err)
		}
	})
}

// startNodes starts the first up members. With three, every one is needed, and the
// fourth's instance goes through BV-broadcasts to decide 0.
func startNodes(t *testing.T, up int, change func(i int, cfg *actors.Config)) *cluster {
	c := newCluster(t)
	for i := range up {
		c.start(i, func(cfg *actors.Config) { change(i, cfg) })
	}
	return c
}

// submit returns a channel that gets the transaction's place when it has committed.
func (c *cluster) submit(i int, tx []byte) <-chan chain.Position {
	s, committed := replica.NewSubmission(1, len(tx)), make(chan chain.Position, 1)
	s.Add("", tx)
	s.Notify = func() { committed <- s.Positions[0] }
	if err := c.nodes[i].Submit(c.t.Context(), s, len(tx)); c.nodes[i].Lifetime().Err() == nil {
		must(c.t, err)
	}
	return committed
}

// commit commits a transaction, or returns why the node has stopped first.
func (c *cluster) commit(i int, tx []byte) (at chain.Position, err error) {
	select {
	case at = <-c.submit(i, tx):
	case <-c.nodes[i].Done():
		err = c.nodes[i].Err()
	case <-harness.Patient(c.t).Done():
		c.t.Fatalf("node %d neither commits nor stops", i)
	}
	return at, err
}
