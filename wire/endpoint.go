package wire

import (
	"context"
	"crypto/rand"
	"errors"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// transport makes connections, which nobody has authenticated yet.
type transport interface {
	// dial gives up when it has had no answer for so long.
	dial(ctx context.Context, peer int, wait time.Duration) (*conn, error)
	// follow takes note of who the members are from now on.
	follow(members map[int]Member)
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

	roster    atomic.Pointer[roster]
	enrolling sync.Mutex // is held to replace the roster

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
	e := &endpoint{
		cfg: cfg, credentials: credentials, handler: h,
		witnesses: witnesses{tell: cfg.Monitor.RunningTwice, until: make(map[int]time.Time)},
	}
	_, _ = rand.Read(e.incarnation[:]) // never fails
	e.ctx, e.cancel = context.WithCancelCause(context.Background())
	e.close = sync.OnceValue(e.shutDown)
	e.roster.Store(new(roster))
	links := e.enrol(*cfg.Peers)
	for _, l := range links {
		// A founder's bad key is a mistake in the configuration. A later member's must not keep this one from starting.
		if !l.pair.sound && slices.ContainsFunc(cfg.Cluster.Members, func(m Member) bool { return m.Key == l.pair.theirs }) {
			return nil, l.badKey()
		}
	}
	if e.transport, err = open(&cfg); err != nil {
		return nil, err
	}
	e.start(links, false)
	e.workers.Go(e.follow)
	e.workers.Go(func() { e.witnesses.expire(e.ctx) })
	e.workers.Go(func() { e.transport.serve(e.ctx, e.answer) })
	return e, nil
}

// sessionWith returns nil if there is none.
func (e *endpoint) sessionWith(peer int) *session {
	if l := e.roster.Load().links[peer]; l != nil {
		return l.session.Load()
	}
	return nil
}

func (e *endpoint) Send(peer int, msgs []Message) {
	if s := e.sessionWith(peer); s != nil {
		s.send(msgs)
	}
}

func (e *endpoint) Drain(ctx context.Context, peer int) error {
	if s := e.sessionWith(peer); s != nil {
		s.drain(ctx)
	}
	return ctx.Err()
}

func (e *endpoint) Stats(peer int) Stats {
	if l := e.roster.Load().links[peer]; l != nil {
		return l.stats()
	}
	return Stats{}
}

func (e *endpoint) Close() error { return e.close() }

func (e *endpoint) shutDown() error {
	e.cancel(net.ErrClosed)
	e.workers.Wait()
	return e.transport.close()
}

func (e *endpoint) patience(roundTrip time.Duration) time.Duration {
	return patience(e.roster.Load().members, roundTrip)
}

func (e *endpoint) patienceOn(c *conn) time.Duration { return e.patience(c.stats().RTT) }

// limit closes c if ctx ends or its handshake takes too long, until stop is called.
func (e *endpoint) limit(ctx context.Context, c *conn) (stop func()) {
	ctx, cancel := context.WithTimeoutCause(ctx, 2*e.patience(c.setUp), errSlowHandshake)
	keep := context.AfterFunc(ctx, func() { c.hangUp(context.Cause(ctx)) })
	return func() {
		keep()
		cancel()
	}
}

func (e *endpoint) answer(c *conn) int {
	stop := e.limit(e.ctx, c)
	l, err := e.identify(c)
	turnedAway := errors.Is(err, errUnlisted)
	if err == nil {
		err = l.meetCaller(c)
	}
	if e.reportRefusal(l, err) || errors.Is(err, errSpare) || turnedAway {
		_, _ = c.votes.Read(make([]byte, 1)) // the caller hangs up once it has read why
	}
	stop()
	if err == nil && l.offer(c) {
		return l.peer
	}
	c.hangUp(err)
	return -1
}

// identify answers a caller's hello. With an error, the link is that of whom it claimed to be, or nil.
func (e *endpoint) identify(c *conn) (*link, error) {
	theirs, err := readHello(c)
	if err != nil {
		return nil, err
	}
	switch r := e.roster.Load(); {
	case r.byKey[theirs.Key] != nil:
		l := r.byKey[theirs.Key]
		return l, l.pair.answer(c, theirs)
	case slices.Contains(r.retired, theirs.Key):
		return nil, e.credentials.with(theirs.Key).turnAway(c, theirs)
	case theirs.Member == unnumbered:
		return nil, refuse(c, theirs)
	default:
		return r.links[int(theirs.Member)], refuse(c, theirs)
	}
}

// reportRefusal tells the handler if a handshake was refused, and returns whether it was. The link may be nil.
func (e *endpoint) reportRefusal(l *link, err error) bool {
	twice := errors.Is(err, ErrRunningTwice)
	if !twice && !errors.Is(err, ErrWrongKey) && !errors.Is(err, ErrMismatch) {
		return false
	}
	peer := -1
	// A stranger's claim must not cast doubt on a link that works.
	if l != nil && l.listed.Err() == nil && (twice || l.session.Load() == nil) {
		peer = l.peer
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
