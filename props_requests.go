package dbft

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"reflect"
	"sync"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/wire"
)

// maxWaiting bounds the requests that wait at once in goroutines of their own.
const maxWaiting = 1024

// actorRequest is a message that the actor answers.
type actorRequest interface {
	// serve sees to it that answer is called, now or later, unless the node stops first.
	serve(a *nodeActor, answer func(message any))
	refusal(err error) (message any)
}

// replyTo is where answers go. Unlike an actor's context, it may be used later and elsewhere.
type replyTo struct {
	root *actor.RootContext
	pid  *actor.PID
}

func (to replyTo) send(message any) {
	if to.pid != nil {
		to.root.Send(to.pid, message)
	}
}

func (a *nodeActor) serve(message any, to replyTo) {
	if m, ok := message.(Submit); ok {
		message = &m // its answer points to it
	}
	switch q, ok := message.(actorRequest); {
	case !ok:
	case callback.HoldsNil(q):
		empty := reflect.New(reflect.TypeOf(q).Elem()).Interface().(actorRequest)
		to.send(empty.refusal(fmt.Errorf("a nil %T is %w", q, ErrInvalid)))
	case a.node == nil || a.isLeaving:
		to.send(q.refusal(cmp.Or(a.closed, ErrClosed)))
	default:
		answer := a.open(q, to)
		// It may call a predicate, whose Goexit must not end the actor's goroutine.
		if err := callback.Isolate("the check", func() error { q.serve(a, answer); return nil }); err != nil {
			answer(q.refusal(fmt.Errorf("the request is %w: %w", ErrInvalid, err)))
		}
	}
}

// open returns the function that answers a request. If the node stops before its first
// call, the request is refused instead.
func (a *nodeActor) open(q actorRequest, to replyTo) (answer func(message any)) {
	lifetime := a.node.engine.Lifetime()
	a.helpers.Add(1)
	keep := context.AfterFunc(lifetime, func() {
		defer a.helpers.Done()
		to.send(q.refusal(context.Cause(lifetime)))
	})
	isInTime := sync.OnceValue(func() bool {
		kept := keep()
		if kept {
			a.helpers.Done()
		}
		return kept
	})
	return func(message any) {
		if isInTime() {
			to.send(message)
		}
	}
}

func (a *nodeActor) requestOnce(q replica.Request, reply func(replica.Result)) {
	a.node.request(context.Background(), q, func(r replica.Result) (more bool) {
		reply(r)
		return false
	})
}

// wait answers a request by a call that blocks, and so needs a goroutine.
func (a *nodeActor) wait(q actorRequest, answer func(any), call func(context.Context) (message any, err error)) {
	if a.waiting.Load() >= maxWaiting {
		answer(q.refusal(fmt.Errorf("%w: %d requests are waiting", ErrBusy, maxWaiting)))
		return
	}
	a.waiting.Add(1)
	a.helpers.Go(func() {
		message, err := call(context.Background())
		if a.waiting.Add(-1); err != nil {
			message = q.refusal(err)
		}
		answer(message)
	})
}

func (m *Submit) refusal(err error) any { return &Committed{Request: m, Err: err} }

func (m *Submit) serve(a *nodeActor, answer func(any)) {
	noWait, cancel := context.WithCancel(context.Background())
	cancel()
	_, err := a.node.enqueue(noWait, m.Txs, func(p *Pending) {
		if err := p.submission.Err; err != nil {
			answer(m.refusal(err))
			return
		}
		committed := &Committed{Request: m, Receipts: p.receipts()}
		if *p.results != nil {
			committed.Results = p.listResults(bytes.Clone)
		}
		answer(committed)
	})
	if err != nil {
		answer(m.refusal(err))
	}
}

func (m Propose) refusal(err error) any { return &Decided{Slot: m.Slot, Err: err} }

func (m Propose) serve(a *nodeActor, answer func(any)) {
	a.requestOnce(valueRequest(wire.LaneQuorum, m.Slot, 0, m.Value), func(r replica.Result) {
		answer(&Decided{m.Slot, bytes.Clone(r.Value), r.Err})
	})
}

func (m ProposeBit) refusal(err error) any { return &DecidedBit{Slot: m.Slot, Err: err} }

func (m ProposeBit) serve(a *nodeActor, answer func(any)) {
	a.requestOnce(bitRequest(wire.LaneBit, m.Slot, m.Bit), func(r replica.Result) {
		answer(&DecidedBit{m.Slot, r.Bits.Has(1), r.Err})
	})
}

func (m Broadcast) refusal(err error) any {
	return &Delivered{Slot: m.Slot, Sender: m.Sender, Err: err}
}

func (m Broadcast) serve(a *nodeActor, answer func(any)) {
	a.requestOnce(valueRequest(wire.LaneRB, m.Slot, m.Sender, m.Value), func(r replica.Result) {
		answer(&Delivered{m.Slot, m.Sender, bytes.Clone(r.Value), r.Err})
	})
}

func (m BroadcastBit) refusal(err error) any { return &DeliveredBit{Slot: m.Slot, Err: err} }

func (m BroadcastBit) serve(a *nodeActor, answer func(any)) {
	var told instance.Bits
	a.node.request(context.Background(), bitRequest(wire.LaneBV, m.Slot, m.Bit), func(r replica.Result) (more bool) {
		if r.Err != nil && told == 0 {
			answer(m.refusal(r.Err))
		}
		for bit := range instance.Bit(2) {
			if r.Bits.Has(bit) && !told.Has(bit) {
				answer(&DeliveredBit{Slot: m.Slot, Bit: bit == 1})
			}
		}
		told |= r.Bits
		return r.Err == nil && told != instance.Both
	})
}

func (m GetBlock) refusal(err error) any { return &GotBlock{Height: max(m.Height, 1), Err: err} }

func (m GetBlock) serve(a *nodeActor, answer func(any)) {
	a.wait(m, answer, func(ctx context.Context) (any, error) {
		block, err := a.node.awaitBlock(ctx, m.Height)
		if err != nil {
			return nil, err
		}
		return &GotBlock{Height: block.Height, Block: block}, nil
	})
}

func (m Barrier) refusal(err error) any { return &PassedBarrier{ID: m.ID, Err: err} }

func (m Barrier) serve(a *nodeActor, answer func(any)) {
	a.wait(m, answer, func(ctx context.Context) (any, error) {
		height, err := a.node.Barrier(ctx)
		return &PassedBarrier{ID: m.ID, Height: height}, err
	})
}

func (WaitReady) refusal(err error) any { return &BecameReady{Err: err} }

func (m WaitReady) serve(a *nodeActor, answer func(any)) {
	a.wait(m, answer, func(ctx context.Context) (any, error) { return &BecameReady{}, a.node.WaitReady(ctx) })
}

func (m Approve) refusal(err error) any { return &Approved{m.Change, err} }

func (m Approve) serve(a *nodeActor, answer func(any)) {
	a.wait(m, answer, func(ctx context.Context) (any, error) {
		return &Approved{Change: m.Change}, a.node.Approve(ctx, m.Change)
	})
}

func (m ApproveIn) refusal(err error) any { return &Approved{m.Change, err} }

func (m ApproveIn) serve(a *nodeActor, answer func(any)) {
	a.wait(m, answer, func(ctx context.Context) (any, error) {
		return &Approved{Change: m.Change}, a.node.ApproveIn(ctx, m.Epoch, m.Change)
	})
}

func (Withdraw) refusal(err error) any { return &Withdrawn{err} }

func (m Withdraw) serve(a *nodeActor, answer func(any)) {
	a.wait(m, answer, func(ctx context.Context) (any, error) { return &Withdrawn{}, a.node.Withdraw(ctx) })
}

func (GetMembership) refusal(err error) any { return &GotMembership{Err: err} }

func (m GetMembership) serve(a *nodeActor, answer func(any)) {
	a.wait(m, answer, func(ctx context.Context) (any, error) {
		_, err := a.node.WaitEpoch(ctx, m.Epoch)
		return &GotMembership{Membership: a.node.Membership()}, err
	})
}

func (GetStatus) refusal(err error) any {
	return &Status{Waiting: "the node has stopped: " + err.Error()}
}

func (GetStatus) serve(a *nodeActor, answer func(any)) { answer(new(a.node.Status())) }
