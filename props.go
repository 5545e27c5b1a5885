package dbft

import (
	"bytes"
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/replica"
	"github.com/dbft/dbft/wire"
)

// Props describes an actor that runs a node, for spawning under a supervisor of
// your own. The node's actors are its descendants, and stopping it closes the node.
// It takes [Submit], [Propose], [ProposeBit], [Broadcast], [BroadcastBit],
// [GetBlock] and [GetStatus]. Requests that are open when it stops get no answer.
//
// If the node cannot start, or fails, the actor panics with that error, which is
// the reason that the supervisor sees. A restart resumes from cfg.Dir or, without
// one, rejoins.
func Props(cfg Config) *actor.Props {
	var hasRun atomic.Bool
	return actor.PropsFromProducer(func() actor.Actor { return &nodeActor{cfg: cfg, hasRun: &hasRun} })
}

// maxBlockRequests bounds the GetBlock requests that wait at once.
const maxBlockRequests = 1024

type nodeActor struct {
	cfg    Config
	hasRun *atomic.Bool

	node          *Node
	helpers       sync.WaitGroup
	blockRequests atomic.Int32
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

// replyTo is where answers go. Unlike an actor's context, it may be used later and elsewhere.
type replyTo struct {
	root *actor.RootContext
	pid  *actor.PID
}

func answer[T any](to replyTo, message *T) {
	if to.pid != nil {
		to.root.Send(to.pid, message)
	}
}

func (a *nodeActor) serve(ctx actor.Context) {
	to := replyTo{ctx.ActorSystem().Root, ctx.Sender()}
	once := func(q replica.Request, reply func(replica.Result)) {
		a.node.request(context.Background(), q, func(r replica.Result) bool {
			reply(r)
			return false
		})
	}
	switch m := ctx.Message().(type) {
	case *Submit:
		a.submit(m, to)
	case *Propose:
		once(valueRequest(wire.LaneQuorum, m.Slot, 0, m.Value), func(r replica.Result) {
			answer(to, &Decided{r.Slot.Number, bytes.Clone(r.Value), r.Err})
		})
	case *ProposeBit:
		once(bitRequest(wire.LaneBit, m.Slot, m.Bit), func(r replica.Result) {
			answer(to, &DecidedBit{r.Slot.Number, r.Bits.Has(1), r.Err})
		})
	case *Broadcast:
		once(valueRequest(wire.LaneRB, m.Slot, m.Sender, m.Value), func(r replica.Result) {
			answer(to, &Delivered{r.Slot.Number, m.Sender, bytes.Clone(r.Value), r.Err})
		})
	case *BroadcastBit:
		a.broadcastBit(m, to)
	case *GetBlock:
		a.getBlock(max(m.Height, 1), to)
	case *GetStatus:
		answer(to, new(a.node.Status()))
	}
}

func (a *nodeActor) submit(m *Submit, to replyTo) {
	noWait, cancel := context.WithCancel(context.Background())
	cancel()
	_, err := a.node.enqueue(noWait, m.Txs, func(p *Pending) { answer(to, &Committed{m, p.receipts(), nil}) })
	if err != nil {
		answer(to, &Committed{m, nil, err})
	}
}

func (a *nodeActor) broadcastBit(m *BroadcastBit, to replyTo) {
	var told instance.Bits
	a.node.request(context.Background(), bitRequest(wire.LaneBV, m.Slot, m.Bit), func(r replica.Result) bool {
		if r.Err != nil && told == 0 {
			answer(to, &DeliveredBit{Slot: r.Slot.Number, Err: r.Err})
		}
		for bit := range instance.Bit(2) {
			if r.Bits.Has(bit) && !told.Has(bit) {
				answer(to, &DeliveredBit{Slot: r.Slot.Number, Bit: bit == 1})
			}
		}
		told |= r.Bits
		return r.Err == nil && told != instance.Both
	})
}

func (a *nodeActor) getBlock(height uint64, to replyTo) {
	if a.blockRequests.Load() >= maxBlockRequests {
		answer(to, &GotBlock{Err: fmt.Errorf("%w: %d requests for blocks are waiting", ErrBusy, maxBlockRequests)})
		return
	}
	a.blockRequests.Add(1)
	a.helpers.Go(func() {
		defer a.blockRequests.Add(-1)
		if a.node.engine.AwaitHeight(context.Background(), height) == nil {
			block, err := a.node.Block(height)
			answer(to, &GotBlock{block, err})
		}
	})
}
