package wire

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// minSession spaces a link's sessions, each of which costs a full resend.
const minSession = 100 * time.Millisecond

// link runs one session after another with a peer.
type link struct {
	*endpoint
	peer    int
	session atomic.Pointer[session]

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

// keep prefers the newest connection that both ends have agreed on: the peer may have restarted.
func (l *link) keep() {
	for c := l.awaitConnection(nil); c != nil; {
		s, ended := newSession(l, c), make(chan struct{})
		l.session.Store(s)
		go func() {
			defer close(ended)
			l.run(s)
		}()
		sleep(l.ctx, minSession)
		select {
		case c = <-l.agreed:
			s.end(errReplaced)
			<-ended
		case <-ended:
			c = l.awaitConnection(context.Cause(s.ctx))
		}
	}
}

// awaitConnection calls the peer until either end gets through. It returns nil if the endpoint closes.
func (l *link) awaitConnection(lastEnd error) *conn {
	ctx, cancel := context.WithCancel(l.ctx)
	defer cancel()
	l.startCalling(ctx, lastEnd)
	select {
	case c := <-l.agreed:
		return c
	case <-ctx.Done():
		return nil
	}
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
	case <-l.ctx.Done():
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
