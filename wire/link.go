package wire

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// link runs one session after another with a peer.
type link struct {
	*endpoint
	peer    int
	session atomic.Pointer[session]

	callers  chan *conn
	offering atomic.Bool

	sent, received traffic
	mu             sync.Mutex // makes a session's end one step for stats
	pastPackets    Stats
}

type traffic struct {
	messages, frames, bytes atomic.Uint64
}

func (t *traffic) addFrame(messages, bytes int) {
	t.messages.Add(uint64(messages))
	t.frames.Add(1)
	t.bytes.Add(uint64(bytes))
}

var errReplaced = errors.New("the peer opened a new connection")

func (l *link) keepCalling() {
	unresolved := false
	for pause := time.Duration(0); l.sleep(pause); {
		began := time.Now()
		c, err := l.call()
		if err == nil {
			l.run(l.begin(c))
			pause = minSession - time.Since(began)
			continue
		}
		l.report(l.peer, err)
		// Only this failure is no sign that the peer is merely down.
		_, bad := errors.AsType[*net.DNSError](err)
		if bad && !unresolved && l.cfg.Logger != nil && l.ctx.Err() == nil {
			l.cfg.Logger.Warn("cannot look up a member's address", slog.Int("peer", l.peer), slog.Any("cause", err))
		}
		unresolved = bad
		pause = min(max(2*pause, minRedial), maxRedial-time.Since(began))
	}
}

func (l *link) call() (*conn, error) {
	c, err := l.transport.dial(l.ctx, l.peer)
	if err != nil {
		return nil, err
	}
	defer l.limit(c)()
	if err := l.credentials.call(c, l.peer); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

// keepAnswering prefers the newest connection: the peer may have restarted.
func (l *link) keepAnswering() {
	stop := func() {}
	defer func() { stop() }()
	for {
		select {
		case c := <-l.callers:
			stop()
			s := l.begin(c)
			var running sync.WaitGroup
			running.Go(func() { l.run(s) })
			stop = func() {
				s.end(errReplaced)
				running.Wait()
			}
			l.sleep(minSession)
		case <-l.ctx.Done():
			return
		}
	}
}

// offer hands over an authenticated connection, unless another is waiting already.
func (l *link) offer(c *conn) bool {
	if !l.offering.CompareAndSwap(false, true) {
		return false
	}
	defer l.offering.Store(false)
	select {
	case l.callers <- c:
		return true
	case <-l.ctx.Done():
		return false
	}
}

func (l *link) begin(c *conn) *session {
	s := newSession(l, c)
	l.session.Store(s)
	return s
}

func (l *link) run(s *session) {
	l.handler.Up(l.peer)
	s.run()
	l.mu.Lock()
	l.session.Store(nil)
	s.conn.packets(&l.pastPackets)
	l.pastPackets.RTT = 0
	l.mu.Unlock()
	l.handler.Down(l.peer, context.Cause(s.ctx))
}

func (l *link) stats() Stats {
	l.mu.Lock()
	defer l.mu.Unlock()
	stats := l.pastPackets
	if s := l.session.Load(); s != nil {
		s.conn.packets(&stats)
	}
	stats.MessagesSent, stats.MessagesReceived = l.sent.messages.Load(), l.received.messages.Load()
	stats.FramesSent, stats.FramesReceived = l.sent.frames.Load(), l.received.frames.Load()
	stats.BytesSent, stats.BytesReceived = l.sent.bytes.Load(), l.received.bytes.Load()
	return stats
}
