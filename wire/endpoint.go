package wire

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"time"
)

// transport makes connections, which nobody has authenticated yet.
type transport interface {
	dial(ctx context.Context, peer int) (*conn, error)
	// serve calls answer for each caller, concurrently, until ctx ends and all calls
	// have returned. answer returns the member that it was, or −1.
	serve(ctx context.Context, answer func(*conn) int)
	close() error
}

// conn is a pair of streams, so that votes never queue behind payloads.
type conn struct {
	votes, payloads io.ReadWriter
	// binding is a secret of the two ends of this connection alone.
	binding []byte
	close   func()
	// packets fills in what only the transport knows.
	packets func(*Stats)
}

// Local choices of time.
const (
	// minSession spaces a link's sessions, each of which costs a full resend.
	minSession = 100 * time.Millisecond
	minRedial  = 10 * time.Millisecond
	maxRedial  = 500 * time.Millisecond
)

// patience is how long a silent connection lives. It is short, as QUIC backs off
// its retransmissions without end and a new connection heals a link sooner. It
// grows with the number of links, whose heartbeats and handshakes compete for time.
func patience(members int) time.Duration {
	return min(2500*time.Millisecond+time.Duration(members*members)*3*time.Millisecond, 30*time.Second)
}

// endpoint keeps a link to each peer. Of each pair, the higher member calls the lower.
type endpoint struct {
	cfg         Config
	credentials *credentials
	transport   transport
	handler     Handler
	patience    time.Duration
	links       []*link

	ctx     context.Context
	cancel  context.CancelCauseFunc
	workers sync.WaitGroup
	close   func() error
}

// join starts an endpoint on the transport that open returns.
func join(cfg Config, h Handler, open func() (transport, error)) (Endpoint, error) {
	const defaultBacklog = 64 << 20
	cfg.MaxBacklog = cmp.Or(cfg.MaxBacklog, defaultBacklog)
	credentials, err := newCredentials(&cfg)
	if err != nil {
		return nil, err
	}
	transport, err := open()
	if err != nil {
		return nil, err
	}
	members := len(cfg.Cluster.Members)
	e := &endpoint{cfg: cfg, credentials: credentials, transport: transport, handler: h, patience: patience(members)}
	e.ctx, e.cancel = context.WithCancelCause(context.Background())
	e.close = sync.OnceValue(e.shutDown)
	for peer := range members {
		e.links = append(e.links, &link{endpoint: e, peer: peer, callers: make(chan *conn)})
	}
	for peer, l := range e.links {
		if peer < cfg.Self {
			e.workers.Go(l.keepCalling)
		} else if peer > cfg.Self {
			e.workers.Go(l.keepAnswering)
		}
	}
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

// limit closes c if the endpoint closes or its patience ends, until stop is called.
func (e *endpoint) limit(c *conn) (stop func()) {
	ctx, cancel := context.WithTimeout(e.ctx, e.patience)
	keep := context.AfterFunc(ctx, c.close)
	return func() {
		keep()
		cancel()
	}
}

func (e *endpoint) answer(c *conn) int {
	stop := e.limit(c)
	defer stop()
	peer, err := e.credentials.answer(c)
	if err == nil && peer > e.cfg.Self && e.links[peer].offer(c) {
		return peer
	}
	if e.report(peer, err) {
		_, _ = c.votes.Read(make([]byte, 1)) // the caller hangs up once it has read why
	}
	c.close()
	return -1
}

// report tells the handler if a handshake was refused, and returns whether it was.
func (e *endpoint) report(peer int, err error) bool {
	if !errors.Is(err, ErrWrongKey) && !errors.Is(err, ErrMismatch) {
		return false
	}
	// A stranger's claim must not cast doubt on a link that works.
	if peer == e.cfg.Self || peer >= 0 && e.links[peer].session.Load() != nil {
		peer = -1
	}
	e.handler.Refused(peer, err)
	return true
}

// sleep reports whether the endpoint is still open after d.
func (e *endpoint) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
	case <-e.ctx.Done():
	}
	return e.ctx.Err() == nil
}
