package dbft

import (
	"context"
	"log/slog"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft/actors"
	"github.com/dbft/dbft/internal/node/chain"
)

// Node is one running member of a cluster. It is safe for concurrent use.
type Node struct {
	cfg    Config
	self   int
	engine *actors.Node
}

// Start starts a node. It does not wait for the other members: transactions that
// the node takes before n−t of them are up commit afterwards. The context is for
// the start alone; the node runs until Close, or until it fails.
func Start(ctx context.Context, cfg Config) (*Node, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return start(newActorSystem().Root, cfg)
}

// newActorSystem returns a silent actor system. It has no goroutine of its own, and
// so needs no shutdown.
func newActorSystem() *actor.ActorSystem {
	return actor.NewActorSystem(
		actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger { return slog.New(slog.DiscardHandler) }),
		// A dead letter leaves a goroutine behind for this long.
		actor.WithDeadLetterThrottleInterval(time.Nanosecond),
	)
}

func start(spawner actor.SpawnerContext, cfg Config) (*Node, error) {
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	parts := actors.Config{Replica: cfg.replica(), Network: cfg.Network, Link: cfg.link(), PoolSize: cfg.PoolSize, Logger: cfg.Logger}
	if cfg.App != nil {
		parts.Applied = cfg.App.Applied()
		parts.Apply = func(b *chain.Block) error { return cfg.App.Apply(newBlock(b)) }
	}
	if parts.Store, err = cfg.openStore(); err != nil {
		return nil, err
	}
	engine, err := actors.Start(spawner, parts)
	if err != nil {
		return nil, err
	}
	return &Node{cfg: cfg, self: parts.Link.Self, engine: engine}, nil
}

// Close stops the node and waits for its goroutines. It returns the error with
// which the node failed, if it did. A transaction that has no receipt by then may
// commit or not.
func (n *Node) Close() error { return n.engine.Close() }

// Done is closed once the node has stopped, by Close or by a failure.
func (n *Node) Done() <-chan struct{} { return n.engine.Done() }

// Err returns, once Done is closed, why the node failed: the disk, the application,
// or a machine that kept panicking. It is nil before that, and after a plain Close.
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
