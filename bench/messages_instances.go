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

// instancesWorkload runs one instance a step on whole nodes, a window of them at once.
type instancesWorkload struct {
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

func openInstances(ctx context.Context, cluster testbed.Config, e exchange) (workload, error) {
	configs, err := testbed.NodeConfigs(cluster)
	if err != nil {
		return nil, err
	}
	// The window is half of the slots that a node keeps, or less if they are heavy.
	width := max(min(128, 32*mebibyte/(cluster.N*max(len(e.value), 1))), 1)
	w := &instancesWorkload{exchange: e, root: newActorRoot(), outcomes: make(chan outcome, width*cluster.N), window: make([]tally, width)}
	w.collector = w.root.Spawn(actor.PropsFromFunc(func(ctx actor.Context) {
		if o, ok := e.outcomeOf(ctx.Message()); ok {
			w.outcomes <- o
		}
	}))
	for _, cfg := range configs {
		w.nodes = append(w.nodes, w.root.Spawn(dbft.Props(cfg)))
	}
	for _, node := range w.nodes {
		if err := testbed.AwaitLinks(ctx, 0, func() (dbft.Status, error) { return w.status(node) }); err != nil {
			return nil, errors.Join(err, w.close())
		}
	}
	return w, nil
}

func (w *instancesWorkload) status(node *actor.PID) (dbft.Status, error) {
	answer, err := w.root.RequestFuture(node, &dbft.GetStatus{}, time.Minute).Result()
	if err != nil {
		return dbft.Status{}, fmt.Errorf("a node does not answer: %w", err)
	}
	return *answer.(*dbft.Status), nil
}

func (w *instancesWorkload) run(ctx context.Context, steps int) error {
	stalled := time.NewTimer(patience)
	defer stalled.Stop()
	for end := w.next + uint64(steps); w.oldest < end; {
		for ; w.next < min(end, w.oldest+uint64(len(w.window))); w.next++ {
			for i, node := range w.nodes {
				w.root.RequestWithCustomSender(node, w.request(i, w.next), w.collector)
			}
			stalled.Reset(patience)
		}
		select {
		case o := <-w.outcomes:
			if err := w.record(o); err != nil {
				return fmt.Errorf("slot %d: %w", o.slot, err)
			}
		case <-stalled.C:
			return fmt.Errorf("slot %d has been open for %v", w.oldest, patience)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (w *instancesWorkload) record(o outcome) error {
	t := w.tallyOf(o.slot)
	switch {
	case o.err != nil:
		return o.err
	case t.answers > 0 && t.bit != o.bit:
		return testbed.ErrDisagreement
	}
	*t = tally{t.answers + 1, o.bit}
	for ; w.tallyOf(w.oldest).answers == len(w.nodes); w.oldest++ {
		*w.tallyOf(w.oldest) = tally{}
	}
	return nil
}

func (w *instancesWorkload) tallyOf(slot uint64) *tally { return &w.window[slot%uint64(len(w.window))] }

func (w *instancesWorkload) traffic() (sum traffic, _ error) {
	for _, node := range w.nodes {
		status, err := w.status(node)
		if err != nil {
			return sum, err
		}
		sum.addNode(status)
	}
	return sum, nil
}

func (w *instancesWorkload) close() (err error) {
	for _, pid := range append(w.nodes, w.collector) {
		err = errors.Join(err, w.root.StopFuture(pid).Wait())
	}
	return err
}
