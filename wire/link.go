package wire

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// minSession spaces a link's sessions, each of which costs a full resend.
	minSession = 100 * time.Millisecond
	// A former member's session goes on for so long, and so many round trips.
	lastWords, lastRoundTrips = 10 * time.Second, 4
)

// link runs one session after another with a peer.
type link struct {
	*endpoint
	peer    int
	pair    *pair
	session atomic.Pointer[session]

	// listed ends when the peer may have no new session, and alive when it may have none at all.
	listed, alive context.Context
	unlist, cut   context.CancelCauseFunc
	// turn is closed when an earlier link with this number has ended, and done when this one has.
	turn, done chan struct{}

	address string // is only for telling when the peer has moved
	moved   chan struct{}

	agreed   chan *conn
	offering atomic.Bool
	copies   copies
	stalls   stalls

	sent, received traffic

	mu          sync.Mutex // also makes a session's end one step for stats
	pastPackets Stats
	chosen      *conn // the last that this end has chosen, if it is the higher
	logged      loggedFailure
}

type traffic struct {
	messages, frames, bytes atomic.Uint64
}

func (t *traffic) addFrame(messages, bytes int) {
	t.messages.Add(uint64(messages))
	t.frames.Add(1)
	t.bytes.Add(uint64(bytes))
}

// newLink takes over from the link that the number had, if there is one.
func newLink(e *endpoint, peer int, m Member, earlier *link) *link {
	l := &link{
		endpoint: e, peer: peer, pair: e.credentials.with(m.Key), address: m.Address,
		done: make(chan struct{}), moved: make(chan struct{}, 1), agreed: make(chan *conn),
	}
	l.alive, l.cut = context.WithCancelCause(e.ctx)
	l.listed, l.unlist = context.WithCancelCause(l.alive)
	if earlier != nil {
		earlier.cut(errUnlisted)
		l.turn = earlier.done
	}
	return l
}

func (l *link) badKey() error {
	return fmt.Errorf("%w: member %d's is not an X25519 public key", ErrWrongKey, l.peer)
}

// moveTo has the calls begin again if the address is new. A session goes on.
func (l *link) moveTo(address string) {
	if address != l.address {
		l.address = address
		select {
		case l.moved <- struct{}{}:
		default:
		}
	}
}

// keep returns when the peer has left or the endpoint closes, after the last session.
func (l *link) keep(urgent bool) {
	defer close(l.done)
	defer l.cut(errUnlisted)
	if l.turn != nil {
		<-l.turn // so that Up and Down alternate
	}
	c := l.awaitConnection(urgent)
	for l.listed.Err() == nil {
		c = l.hold(c)
	}
	if c != nil {
		c.hangUp(context.Cause(l.listed))
	}
}

// hold runs a session on c, and returns the next connection. It prefers the newest that both
// ends have agreed on: the peer may have restarted.
func (l *link) hold(c *conn) (next *conn) {
	s, ended := newSession(l, c), make(chan struct{})
	l.session.Store(s)
	go func() {
		defer close(ended)
		l.run(s)
	}()
	sleep(l.listed, minSession)
	select {
	case <-ended:
		return l.awaitConnection(willNotCall(context.Cause(s.ctx)))
	case next = <-l.agreed:
	case <-l.listed.Done():
	}
	if l.listed.Err() == nil {
		s.end(errReplaced)
	} else {
		sleep(s.ctx, lastWords+lastRoundTrips*c.stats().RTT)
		s.end(errUnlisted)
	}
	<-ended
	return next
}

// awaitConnection calls the peer until either end gets through. It returns nil if the peer is not listed.
func (l *link) awaitConnection(urgent bool) (c *conn) {
	for c == nil && l.listed.Err() == nil {
		ctx, cancel := context.WithCancel(l.listed)
		l.startCalling(ctx, urgent)
		select {
		case c = <-l.agreed:
		case <-l.moved:
			urgent = true
		case <-ctx.Done():
		}
		cancel()
	}
	return c
}

// offer hands over a connection that is agreed on, unless another is waiting already.
func (l *link) offer(c *conn) bool {
	if !l.offering.CompareAndSwap(false, true) {
		return false
	}
	defer l.offering.Store(false)
	select {
	case l.agreed <- c:
		return true
	case <-l.listed.Done():
		return false
	}
}

func (l *link) run(s *session) {
	l.handler.Up(l.peer)
	s.run()
	l.mu.Lock()
	l.session.Store(nil)
	s.conn.addTo(&l.pastPackets)
	l.pastPackets.RTT = 0
	l.mu.Unlock()

	cause := context.Cause(s.ctx)
	if errors.Is(cause, errStalled) {
		l.stalls.add()
	}
	l.copies.stillThere(s.conn.incarnation)
	l.handler.Down(l.peer, explain(cause))
}

func (l *link) stats() Stats {
	l.mu.Lock()
	defer l.mu.Unlock()
	stats := l.pastPackets
	if s := l.session.Load(); s != nil {
		s.conn.addTo(&stats)
	}
	stats.MessagesSent, stats.MessagesReceived = l.sent.messages.Load(), l.received.messages.Load()
	stats.FramesSent, stats.FramesReceived = l.sent.frames.Load(), l.received.frames.Load()
	stats.BytesSent, stats.BytesReceived = l.sent.bytes.Load(), l.received.bytes.Load()
	return stats
}
