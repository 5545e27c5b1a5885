package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
)

// exchange is one kind of instance, run through a node's actor.
type exchange struct {
	// request returns a node's message for a slot.
	request func(node int, slot uint64) any
	// value, unless nil, is what each node must deliver.
	value []byte
}

func bvBroadcast() exchange {
	return exchange{request: func(_ int, slot uint64) any { return &dbft.BroadcastBit{Slot: slot, Bit: true} }}
}

func reliableBroadcast(n int, value []byte) exchange {
	return exchange{value: value, request: func(node int, slot uint64) any {
		request := &dbft.Broadcast{Slot: slot, Sender: int(slot % uint64(n))}
		if node == request.Sender {
			request.Value = value
		}
		return request
	}}
}

func binaryConsensus(proposal func(node int) bool) exchange {
	return exchange{request: func(node int, slot uint64) any { return &dbft.ProposeBit{Slot: slot, Bit: proposal(node)} }}
}

// outcome is one node's answer for a slot.
type outcome struct {
	slot uint64
	bit  bool
	err  error
}

func (e exchange) outcomeOf(answer any) (outcome, bool) {
	switch m := answer.(type) {
	case *dbft.DeliveredBit:
		return outcome{m.Slot, m.Bit, m.Err}, true
	case *dbft.DecidedBit:
		return outcome{m.Slot, m.Bit, m.Err}, true
	case *dbft.Delivered:
		if m.Err == nil && !bytes.Equal(m.Value, e.value) {
			return outcome{slot: m.Slot, err: errors.New("a node delivered another value")}, true
		}
		return outcome{slot: m.Slot, err: m.Err}, true
	}
	return outcome{}, false
}

// instancesRig runs one instance a step on whole nodes, a window of them at once.
type instancesRig struct {
	exchange
	root      *actor.RootContext
	nodes     []*actor.PID
	collector *actor.PID
	outcomes  chan outcome

	// The slots from oldest up to next are open. Each has its place in the window.
	oldest, next uint64
	window       []tally
}

type tally struct {
	answers int
	bit     bool
}

func openInstances(ctx context.Context, cluster testbed.Config, e exchange) (rig, error) {
	configs, err := testbed.NodeConfigs(cluster)
	if err != nil {
		return nil, err
	}
	// The window is half of the slots that a node keeps, or less if they are heavy.
	width := max(min(128, 32*mebibyte/(cluster.N*max(len(e.value), 1))), 1)
	r := &instancesRig{exchange: e, root: newActorRoot(), outcomes: make(chan outcome, width*cluster.N), window: make([]tally, width)}
	r.collector = r.root.Spawn(actor.PropsFromFunc(func(ctx actor.Context) {
		if o, ok := e.outcomeOf(ctx.Message()); ok {
			r.outcomes <- o
		}
	}))
	for _, cfg := range configs {
		r.nodes = append(r.nodes, r.root.Spawn(dbft.Props(cfg)))
	}
	for _, node := range r.nodes {
		if err := testbed.AwaitLinks(ctx, 0, func() (dbft.Status, error) { return r.status(node) }); err != nil {
			return nil, errors.Join(err, r.close())
		}
	}
	return r, nil
}

func (r *instancesRig) status(node *actor.PID) (dbft.Status, error) {
	answer, err := r.root.RequestFuture(node, &dbft.GetStatus{}, time.Minute).Result()
	if err != nil {
		return dbft.Status{}, fmt.Errorf("a node does not answer: %w", err)
	}
	return *answer.(*dbft.Status), nil
}

func (r *instancesRig) run(ctx context.Context, steps int) error {
	stalled := time.NewTimer(patience)
	defer stalled.Stop()
	for end := r.next + uint64(steps); r.oldest < end; {
		for ; r.next < min(end, r.oldest+uint64(len(r.window))); r.next++ {
			for i, node := range r.nodes {
				r.root.RequestWithCustomSender(node, r.request(i, r.next), r.collector)
			}
			stalled.Reset(patience)
		}
		select {
		case o := <-r.outcomes:
			if err := r.record(o); err != nil {
				return fmt.Errorf("slot %d: %w", o.slot, err)
			}
		case <-stalled.C:
			return fmt.Errorf("slot %d has been open for %v", r.oldest, patience)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (r *instancesRig) record(o outcome) error {
	t := r.tallyOf(o.slot)
	switch {
	case o.err != nil:
		return o.err
	case t.answers > 0 && t.bit != o.bit:
		return testbed.ErrDisagreement
	}
	*t = tally{t.answers + 1, o.bit}
	for ; r.tallyOf(r.oldest).answers == len(r.nodes); r.oldest++ {
		*r.tallyOf(r.oldest) = tally{}
	}
	return nil
}

func (r *instancesRig) tallyOf(slot uint64) *tally { return &r.window[slot%uint64(len(r.window))] }

func (r *instancesRig) traffic() (sum traffic, _ error) {
	for _, node := range r.nodes {
		status, err := r.status(node)
		if err != nil {
			return sum, err
		}
		sum.addNode(status)
	}
	return sum, nil
}

func (r *instancesRig) close() (err error) {
	for _, pid := range append(r.nodes, r.collector) {
		err = errors.Join(err, r.root.StopFuture(pid).Wait())
	}
	return err
}
