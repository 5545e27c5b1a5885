package dbft

import (
	"bytes"
	"context"
	"fmt"
	"sync"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/wire"
)

// maxBlockRequests bounds the GetBlock requests that wait at once.
const maxBlockRequests = 1024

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

// openRequests remembers how to refuse each request that has had no answer.
type openRequests struct {
	mu       sync.Mutex
	refusals map[*func(error)]bool
}

func (o *openRequests) add(refuse func(error)) (answered func()) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.refusals == nil {
		o.refusals = make(map[*func(error)]bool)
	}
	o.refusals[&refuse] = true
	return func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		delete(o.refusals, &refuse)
	}
}

// refuseAll is for when the node has stopped, and can answer no more.
func (o *openRequests) refuseAll(err error) {
	for refuse := range o.refusals {
		(*refuse)(err)
	}
	o.refusals = nil
}

func (a *nodeActor) serve(ctx actor.Context) {
	to := replyTo{ctx.ActorSystem().Root, ctx.Sender()}
	once := func(q replica.Request, reply func(replica.Result)) {
		a.request(q, func(r replica.Result) bool {
			reply(r)
			return false
		})
	}
	switch m := ctx.Message().(type) {
	case *Submit:
		a.submit(m, to)
	case *Propose:
		once(valueRequest(wire.LaneQuorum, m.Slot, 0, m.Value), func(r replica.Result) {
			answer(to, &Decided{m.Slot, bytes.Clone(r.Value), r.Err})
		})
	case *ProposeBit:
		once(bitRequest(wire.LaneBit, m.Slot, m.Bit), func(r replica.Result) {
			answer(to, &DecidedBit{m.Slot, r.Bits.Has(1), r.Err})
		})
	case *Broadcast:
		once(valueRequest(wire.LaneRB, m.Slot, m.Sender, m.Value), func(r replica.Result) {
			answer(to, &Delivered{m.Slot, m.Sender, bytes.Clone(r.Value), r.Err})
		})
	case *BroadcastBit:
		a.broadcastBit(m, to)
	case *GetBlock:
		a.getBlock(max(m.Height, 1), to)
	case *GetStatus:
		answer(to, new(a.node.Status()))
	}
}

func (a *nodeActor) request(q replica.Request, reply func(replica.Result) (more bool)) {
	answered := a.open.add(func(err error) { reply(replica.Result{Err: err}) })
	a.node.request(context.Background(), q, func(r replica.Result) bool {
		answered()
		return reply(r)
	})
}

func (a *nodeActor) submit(m *Submit, to replyTo) {
	noWait, cancel := context.WithCancel(context.Background())
	cancel()
	refuse := func(err error) { answer(to, &Committed{m, nil, err}) }
	answered := a.open.add(refuse)
	_, err := a.node.enqueue(noWait, m.Txs, func(p *Pending) {
		answered()
		receipts, err := p.receipts()
		answer(to, &Committed{m, receipts, err})
	})
	if err != nil {
		answered()
		refuse(err)
	}
}

func (a *nodeActor) broadcastBit(m *BroadcastBit, to replyTo) {
	var told instance.Bits
	a.request(bitRequest(wire.LaneBV, m.Slot, m.Bit), func(r replica.Result) bool {
		if r.Err != nil && told == 0 {
			answer(to, &DeliveredBit{Slot: m.Slot, Err: r.Err})
		}
		for bit := range instance.Bit(2) {
			if r.Bits.Has(bit) && !told.Has(bit) {
				answer(to, &DeliveredBit{Slot: m.Slot, Bit: bit == 1})
			}
		}
		told |= r.Bits
		return r.Err == nil && told != instance.Both
	})
}

func (a *nodeActor) getBlock(height uint64, to replyTo) {
	if a.blockRequests.Load() >= maxBlockRequests {
		answer(to, &GotBlock{Height: height, Err: fmt.Errorf("%w: %d requests for blocks are waiting", ErrBusy, maxBlockRequests)})
		return
	}
	a.blockRequests.Add(1)
	a.helpers.Go(func() {
		defer a.blockRequests.Add(-1)
		block, err := a.node.awaitBlock(context.Background(), height)
		answer(to, &GotBlock{height, block, err})
	})
}
