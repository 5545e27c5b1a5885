package dbft

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft/internal/callback"
)

// Props describes an actor that runs a node, for spawning under a supervisor of
// your own. The node's actors are its descendants, and stopping it closes the node.
// It takes [Submit], [Propose], [ProposeBit], [Broadcast], [BroadcastBit],
// [GetBlock], [Barrier], [WaitReady], [Approve], [ApproveIn], [Withdraw], [GetMembership]
// and [GetStatus]. Requests that are open when it stops
// or restarts are answered with ErrClosed, and so are those that a stop finds in its mailbox.
//
// If the node cannot start, or fails, the actor logs that error and panics with it, which is
// the reason that the supervisor sees. A restart resumes from cfg.Dir or, without
// one, rejoins. It calls App.Applied again. If that returns the same as the last time,
// the App goes on after the last block that it has applied, or was restored to.
//
// The removal of the member is no failure, at a start either: the actor answers its
// requests with ErrRemoved and stops, so its parent gets Terminated.
func Props(cfg Config) *actor.Props {
	past := new(pastRuns)
	return actor.PropsFromProducer(func() actor.Actor { return &nodeActor{cfg: cfg, past: past} }, actor.WithMailbox(newMailbox))
}

type nodeActor struct {
	cfg  Config
	past *pastRuns

	node       *Node // nil while none runs
	closed     error // why requests are refused, once they are
	isLeaving  bool  // it stops or restarts
	hasStopped bool
	helpers    sync.WaitGroup
	waiting    atomic.Int32
}

func (a *nodeActor) Receive(ctx actor.Context) {
	switch ctx.Message().(type) {
	case *actor.Started:
		a.start(ctx)
	case *actor.Stopping, *actor.Restarting:
		a.isLeaving = true // protoactor stops the hub next, and that closes the node
	case *actor.Terminated:
		a.onHubStopped(ctx)
	case *actor.Stopped:
		a.hasStopped = true
	default:
		a.serve(ctx.Message(), replyTo{ctx.ActorSystem().Root, ctx.Sender()})
	}
}

func (a *nodeActor) start(ctx actor.Context) {
	node, err := a.past.start(ctx, a.cfg)
	if err != nil {
		a.closed = fmt.Errorf("%w: %w", ErrClosed, err)
		a.logStartError(ctx, err)
		a.quit(ctx, err)
	}
	a.node = node
}

// quit leaves a failure to the supervisor. A restart could not mend a removal.
func (a *nodeActor) quit(ctx actor.Context, cause error) {
	if !errors.Is(cause, ErrRemoved) {
		panic(cause)
	}
	ctx.Stop(ctx.Self())
}

func (a *nodeActor) logStartError(ctx actor.Context, err error) {
	log := func(to *slog.Logger) error {
		return callback.Isolate("Logger", func() error { to.Error("node cannot start", "error", err); return nil })
	}
	if a.cfg.Logger == nil || log(a.cfg.Logger) != nil {
		_ = log(ctx.Logger()) // there is nowhere else to say it
	}
}

// onHubStopped waits for the rest of the node, and tells the supervisor unless it knows.
func (a *nodeActor) onHubStopped(ctx actor.Context) {
	if a.node == nil {
		return
	}
	failure := a.node.Close()
	a.helpers.Wait()
	a.past.end(failure)
	a.node, a.closed = nil, context.Cause(a.node.engine.Lifetime())
	if !a.isLeaving {
		a.quit(ctx, a.closed)
	}
}
