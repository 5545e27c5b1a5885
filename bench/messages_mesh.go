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

// meshRig has its first nodes send a batch to all the others, over authenticated
// links. It is the wire.Handler of every node.
type meshRig struct {
	endpoints []wire.Endpoint
	senders   int
	batch     batch

	// awaited counts the links that are yet to come up, and later the messages that
	// are yet to arrive. Whoever brings it to zero signals on arrived.
	awaited atomic.Int64
	arrived chan struct{}
	broken  chan error
}

func openMesh(ctx context.Context, cluster testbed.Config, senders int, b batch) (rig, error) {
	configs, err := testbed.NodeConfigs(cluster)
	if err != nil {
		return nil, err
	}
	r := &meshRig{senders: senders, batch: b, arrived: make(chan struct{}, 1), broken: make(chan error, 1)}
	r.awaited.Store(int64(cluster.N * (cluster.N - 1)))
	for i, node := range configs {
		cfg := wire.Config{Cluster: wire.Cluster{Members: node.Members}, Self: i, Key: node.Key, MaxPayload: largestPayload}
		endpoint, err := node.Network.Join(cfg, r)
		if err != nil {
			return nil, errors.Join(err, r.close())
		}
		r.endpoints = append(r.endpoints, endpoint)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, testbed.LinkPatience, errors.New("the links did not come up"))
	defer cancel()
	if err := r.await(ctx); err != nil {
		return nil, errors.Join(err, r.close())
	}
	return r, nil
}

func (r *meshRig) Up(int) { r.count(1) }

func (r *meshRig) Receive(_ int, msgs []wire.Message) { r.count(len(msgs)) }

func (r *meshRig) Down(peer int, cause error) {
	r.fail(fmt.Errorf("the link to node %d broke: %w", peer, cause))
}

func (r *meshRig) Refused(_ int, cause error) { r.fail(cause) }

func (r *meshRig) count(arrivals int) {
	switch left := r.awaited.Add(-int64(arrivals)); {
	case left < 0:
		r.fail(errors.New("more arrived than was sent"))
	case left == 0:
		r.arrived <- struct{}{}
	}
}

func (r *meshRig) fail(err error) {
	select {
	case r.broken <- err:
	default:
	}
}

func (r *meshRig) await(ctx context.Context) error {
	select {
	case <-r.arrived:
		return nil
	case err := <-r.broken:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (r *meshRig) run(ctx context.Context, steps int) error {
	r.awaited.Store(int64(steps) * int64(r.senders*(len(r.endpoints)-1)*len(r.batch.msgs)))
	var others sync.WaitGroup
	for node := 1; node < r.senders; node++ {
		others.Go(func() { r.send(ctx, node, steps) })
	}
	r.send(ctx, 0, steps)
	others.Wait()
	return r.await(ctx)
}

func (r *meshRig) send(ctx context.Context, node, steps int) {
	// Between two waits for a link to drain, it is given about this much.
	const stretch, messageSize = 64 << 10, 100
	drainEvery := max(stretch/(len(r.batch.msgs)*messageSize+r.batch.payloadSize()), 1)
	endpoint := r.endpoints[node]
	for step := range steps {
		drain := step%drainEvery == 0
		for peer := range r.endpoints {
			if peer == node {
				continue
			}
			if drain && endpoint.Drain(ctx, peer) != nil {
				return
			}
			endpoint.Send(peer, r.batch.msgs)
		}
	}
}

func (r *meshRig) traffic() (sum traffic, _ error) {
	for _, endpoint := range r.endpoints {
		for peer := range r.endpoints {
			// A sender counts a frame once it is written, which may be after it has arrived.
			link := endpoint.Stats(peer)
			link.MessagesSent, link.FramesSent, link.BytesSent = link.MessagesReceived, link.FramesReceived, link.BytesReceived
			sum.addLink(link)
		}
	}
	return sum, nil
}

func (r *meshRig) close() (err error) {
	for _, endpoint := range r.endpoints {
		err = errors.Join(err, endpoint.Close())
	}
	return err
}
