package wire

import (
	"context"
	"crypto/rand"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/dbft/dbft/instance"
)

// transport makes connections, which nobody has authenticated yet.
type transport interface {
	// dial gives up when it has had no answer for so long.
	dial(ctx context.Context, peer int, wait time.Duration) (*conn, error)
	// lag measures how long a packet that arrives would wait for a CPU.
	lag() time.Duration
	// serve calls answer for each caller, concurrently, until ctx ends and all calls
	// have returned. answer returns the member that it was, or −1.
	serve(ctx context.Context, answer func(*conn) int)
	close() error
}

// endpoint keeps a link to each peer.
type endpoint struct {
	cfg         Config
	credentials *credentials
	incarnation incarnation
	witnesses   witnesses
	transport   transport
	handler     Handler
	patience    time.Duration // on a path without delay
	links       []*link

	ctx     context.Context
	cancel  context.CancelCauseFunc
	workers sync.WaitGroup
	close   func() error
}

// join starts an endpoint on the transport that open returns.
func join(cfg Config, h Handler, open func(*Config) (transport, error)) (Endpoint, error) {
	cfg = cfg.withDefaults()
	credentials, err := newCredentials(&cfg)
	if err != nil {
		return nil, err
	}
	transport, err := open(&cfg)
	if err != nil {
		return nil, err
	}
	members := len(cfg.Cluster.Members)
	e := &endpoint{
		cfg: cfg, credentials: credentials, transport: transport, handler: h, patience: patience(members, 0),
		witnesses: witnesses{needed: instance.Group{N: members}.OneCorrect(), tell: cfg.Monitor.RunningTwice, until: make(map[int]time.Time)},
	}
	_, _ = rand.Read(e.incarnation[:]) // never fails
	e.ctx, e.cancel = context.WithCancelCause(context.Background())
	e.close = sync.OnceValue(e.shutDown)
	for peer := range members {
		e.links = append(e.links, &link{endpoint: e, peer: peer, agreed: make(chan *conn)})
	}
	for peer, l := range e.links {
		if peer != cfg.Self {
			e.workers.Go(l.keep)
		}
	}
	e.workers.Go(func() { e.witnesses.expire(e.ctx) })
	e.workers.Go(func() { transport.serve(e.ctx, e.answer) })
	return e, nil
}

func (e *endpoint) Send(peer int, msgs []Message) {
	if s := e.links[peer].session.Load(); s != nil {
		s.send(msgs)
	}
}

func (e *endpoint) Drain(ctx context.Context, peer int) error {
	if s := e.links[peer].session.Load(); s != nil {
		s.drain(ctx)
	}
	return ctx.Err()
}

func (e *endpoint) Stats(peer int) Stats { return e.links[peer].stats() }

func (e *endpoint) Close() error { return e.close() }

func (e *endpoint) shutDown() error {
	e.cancel(net.ErrClosed)
	e.workers.Wait()
	return e.transport.close()
}

func (e *endpoint) patienceOn(c *conn) time.Duration { return patience(len(e.links), c.stats().RTT) }

// limit closes c if ctx ends or its handshake takes too long, until stop is called.
func (e *endpoint) limit(ctx context.Context, c *conn) (stop func()) {
	ctx, cancel := context.WithTimeoutCause(ctx, 2*patience(len(e.links), c.setUp), errSlowHandshake)
	keep := context.AfterFunc(ctx, func() { c.hangUp(context.Cause(ctx)) })
	return func() {
		keep()
		cancel()
	}
}

func (e *endpoint) answer(c *conn) int {
	stop := e.limit(e.ctx, c)
	peer, err := e.credentials.answer(c)
	if err == nil {
		err = e.links[peer].meetCaller(c)
	}
	if e.reportRefusal(peer, err) || errors.Is(err, errSpare) {
		_, _ = c.votes.Read(make([]byte, 1)) // the caller hangs up once it has read why
	}
	stop()
	if err == nil && e.links[peer].offer(c) {
		return peer
	}
	c.hangUp(err)
	return -1
}

// reportRefusal tells the handler if a handshake was refused, and returns whether it was.
func (e *endpoint) reportRefusal(peer int, err error) bool {
	switch {
	case errors.Is(err, ErrRunningTwice):
	case !errors.Is(err, ErrWrongKey) && !errors.Is(err, ErrMismatch):
		return false
	case peer == e.cfg.Self || peer >= 0 && e.links[peer].session.Load() != nil:
		peer = -1 // a stranger's claim must not cast doubt on a link that works
	}
	e.handler.Refused(peer, err)
	return true
}

// sleep reports whether ctx has not ended after d. It sets no timer that is due at once: under
// synctest with the race detector, Go's runtime can crash on a select that runs one.
func sleep(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}
