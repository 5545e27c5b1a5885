package bench

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/wire"
)

// meshWorkload has its first nodes send a batch to all the others, over authenticated
// links. It is the wire.Handler of every node.
type meshWorkload struct {
	endpoints []wire.Endpoint
	senders   int
	batch     batch

	// awaited counts the links that are yet to come up, and later the messages that
	// are yet to arrive. Whoever brings it to zero signals on arrived.
	awaited atomic.Int64
	arrived chan struct{}
	broken  chan error
}

func openMesh(ctx context.Context, cluster testbed.Config, senders int, b batch) (workload, error) {
	configs, err := testbed.NodeConfigs(cluster)
	if err != nil {
		return nil, err
	}
	w := &meshWorkload{senders: senders, batch: b, arrived: make(chan struct{}, 1), broken: make(chan error, 1)}
	w.awaited.Store(int64(cluster.N * (cluster.N - 1)))
	for i, node := range configs {
		cfg := wire.Config{Cluster: wire.Cluster{Members: node.Members}, Self: i, Key: node.Key, MaxPayload: largestPayload}
		endpoint, err := node.Network.Join(cfg, w)
		if err != nil {
			return nil, errors.Join(err, w.close())
		}
		w.endpoints = append(w.endpoints, endpoint)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, testbed.LinkPatience, errors.New("the links did not come up"))
	defer cancel()
	if err := w.await(ctx); err != nil {
		return nil, errors.Join(err, w.close())
	}
	return w, nil
}

func (w *meshWorkload) Up(int) { w.count(1) }

func (w *meshWorkload) Receive(_ int, msgs []wire.Message) { w.count(len(msgs)) }

func (w *meshWorkload) Down(peer int, cause error) {
	w.fail(fmt.Errorf("the link to node %d broke: %w", peer, cause))
}

func (w *meshWorkload) Refused(_ int, cause error) { w.fail(cause) }

func (w *meshWorkload) count(arrivals int) {
	switch left := w.awaited.Add(-int64(arrivals)); {
	case left < 0:
		w.fail(errors.New("more arrived than was sent"))
	case left == 0:
		w.arrived <- struct{}{}
	}
}

func (w *meshWorkload) fail(err error) {
	select {
	case w.broken <- err:
	default:
	}
}

func (w *meshWorkload) await(ctx context.Context) error {
	select {
	case <-w.arrived:
		return nil
	case err := <-w.broken:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (w *meshWorkload) run(ctx context.Context, steps int) error {
	w.awaited.Store(int64(steps) * int64(w.senders*(len(w.endpoints)-1)*len(w.batch.msgs)))
	var others sync.WaitGroup
	for node := 1; node < w.senders; node++ {
		others.Go(func() { w.send(ctx, node, steps) })
	}
	w.send(ctx, 0, steps)
	others.Wait()
	return w.await(ctx)
}

func (w *meshWorkload) send(ctx context.Context, node, steps int) {
	// Between two waits for a link to drain, it is given about this much.
	const stretch, messageSize = 64 << 10, 100
	drainEvery := max(stretch/(len(w.batch.msgs)*messageSize+w.batch.payloadSize()), 1)
	endpoint := w.endpoints[node]
	for step := range steps {
		drain := step%drainEvery == 0
		for peer := range w.endpoints {
			if peer == node {
				continue
			}
			if drain && endpoint.Drain(ctx, peer) != nil {
				return
			}
			endpoint.Send(peer, w.batch.msgs)
		}
	}
}

func (w *meshWorkload) traffic() (sum traffic, _ error) {
	for _, endpoint := range w.endpoints {
		for peer := range w.endpoints {
			// A sender counts a frame once it is written, which may be after it has arrived.
			link := endpoint.Stats(peer)
			link.MessagesSent, link.FramesSent, link.BytesSent = link.MessagesReceived, link.FramesReceived, link.BytesReceived
			sum.addLink(link)
		}
	}
	return sum, nil
}

func (w *meshWorkload) close() (err error) {
	for _, endpoint := range w.endpoints {
		err = errors.Join(err, endpoint.Close())
	}
	return err
}
