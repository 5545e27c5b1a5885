package dbft

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft/actors"
	"github.com/dbft/dbft/internal/callback"
)

// Node is one running member of a cluster. It is safe for concurrent use.
type Node struct {
	cfg     Config
	self    int
	engine  *actors.Node
	lookout lookout
}

// Start starts a node. It does not wait for the other members: transactions that
// the node takes before n−t of them are up commit afterwards. The context is for
// the start alone; the node runs until Close, or until it fails.
func Start(ctx context.Context, cfg Config) (*Node, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	cfg, applied, err := cfg.prepare()
	if err != nil {
		return nil, err
	}
	var p progress
	p.Store(applied)
	return start(newActorSystem().Root, cfg, &p)
}

// newActorSystem returns a silent actor system. It has no goroutine of its own, and
// so needs no shutdown.
func newActorSystem() *actor.ActorSystem {
	return actor.NewActorSystem(actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger { return slog.New(slog.DiscardHandler) }))
}

// prepare checks a config, fills in its defaults, and asks its App how far it has got.
func (c Config) prepare() (_ Config, applied uint64, err error) {
	if c, err = c.withDefaults(); err != nil || c.App == nil {
		return c, 0, err
	}
	if err := callback.Isolate("App.Applied", func() error { applied = c.App.Applied(); return nil }); err != nil {
		return c, 0, fmt.Errorf("%w: %w", ErrConfig, err)
	}
	return c, applied, nil
}

func start(spawner actor.SpawnerContext, cfg Config, p *progress) (_ *Node, err error) {
	parts := actors.Config{Replica: cfg.replica(), Network: cfg.Network, Link: cfg.link(), Peers: cfg.peers, PoolSize: cfg.PoolSize, Applied: p.Load(), Check: cfg.Check, Logger: cfg.Logger}
	cfg.connectApp(&parts, p)
	if parts.Store, err = cfg.openStore(); err != nil {
		return nil, err
	}
	engine, err := actors.Start(spawner, parts)
	if errors.Is(err, callback.ErrAhead) {
		return nil, fmt.Errorf("%w: %w", ErrConfig, err)
	} else if err != nil {
		return nil, err
	}
	return &Node{cfg: cfg, self: parts.Link.Self, engine: engine}, nil
}

// Close stops the node and waits for its goroutines. It returns the error with
// which the node failed, if it did: being removed is no failure. A transaction that has no receipt by then may
// commit or not.
//
// No callback runs after Close has returned, so it waits for one that is stuck, and for a
// stuck disk. Meanwhile the links are down, calls fail with ErrClosed, and Status names the cause.
func (n *Node) Close() error {
	defer n.lookout.wait()
	return n.engine.Close()
}

// Done is closed once the node has stopped, by Close, a failure or its removal.
func (n *Node) Done() <-chan struct{} { return n.engine.Done() }

// Err returns, once Done is closed, why the node failed: the disk, the application,
// the network, or a machine that kept panicking. At a member that was removed it
// matches ErrRemoved. It is nil before Done, and after a plain Close.
func (n *Node) Err() error { return n.engine.Err() }

// await waits for a value, unless the context ends or the node stops first.
func await[T any](ctx context.Context, n *Node, result <-chan T) (value T, err error) {
	select {
	case value = <-result:
		return value, nil
	case <-ctx.Done():
		err = ctx.Err()
	case <-n.engine.Lifetime().Done():
		err = context.Cause(n.engine.Lifetime())
	}
	select {
	case value = <-result: // it was there as well
		return value, nil
	default:
		return value, err
	}
}
