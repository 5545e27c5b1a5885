package dbft

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/asynkron/protoactor-go/actor"
)

// Props describes an actor that runs a node, for spawning under a supervisor of
// your own. The node's actors are its descendants, and stopping it closes the node.
// It takes [Submit], [Propose], [ProposeBit], [Broadcast], [BroadcastBit],
// [GetBlock] and [GetStatus]. Requests that are open when it stops or restarts are
// answered with ErrClosed.
//
// If the node cannot start, or fails, the actor panics with that error, which is
// the reason that the supervisor sees. A restart resumes from cfg.Dir or, without
// one, rejoins.
func Props(cfg Config) *actor.Props {
	var hasRun atomic.Bool
	return actor.PropsFromProducer(func() actor.Actor { return &nodeActor{cfg: cfg, hasRun: &hasRun} })
}

type nodeActor struct {
	cfg    Config
	hasRun *atomic.Bool

	node          *Node
	helpers       sync.WaitGroup
	blockRequests atomic.Int32
	open          openRequests
}

// nodeFailed is the actor's note to itself.
type nodeFailed struct{ node *Node }

func (nodeFailed) IgnoreDeadLetterLogging() {}

func (a *nodeActor) Receive(ctx actor.Context) {
	switch m := ctx.Message().(type) {
	case *actor.Started:
		a.start(ctx)
	case nodeFailed:
		if m.node == a.node {
			panic(a.node.Err())
		}
	case *actor.Stopping, *actor.Restarting:
		if a.node != nil {
			_ = a.node.Close() // a failure has gone to the supervisor
			a.helpers.Wait()
			a.open.refuseAll(context.Cause(a.node.engine.Lifetime()))
		}
	default:
		if a.node != nil {
			a.serve(ctx)
		}
	}
}

func (a *nodeActor) start(ctx actor.Context) {
	if a.hasRun.Load() {
		a.cfg.Existing = a.cfg.Dir != ""
		a.cfg.Rejoin = a.cfg.Dir == ""
	}
	node, err := start(ctx, a.cfg)
	if err != nil {
		panic(err)
	}
	a.node = node
	a.hasRun.Store(true)
	root, self := ctx.ActorSystem().Root, ctx.Self()
	a.helpers.Go(func() {
		if <-node.Done(); node.Err() != nil {
			root.Send(self, nodeFailed{node})
		}
	})
}
