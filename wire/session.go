package wire

import (
	"context"
	"io"
	"slices"
	"sync"
	"time"
	"unsafe"
)

type stream uint8

const (
	voteStream stream = iota
	payloadStream
)

const (
	// An Init up to smallInit shares a frame, and so a packet, with the votes.
	smallInit = 1 << 10
	// drained is the backlog below which Drain returns.
	drained = 1 << 20
	// heartbeats is how many an idle link carries within its patience.
	heartbeats = 5
	// A cluster has n² queues, so one keeps room for more than keptQueue messages
	// only while it gets busyQueue at a time.
	keptQueue, busyQueue = 32, 512
)

func streamOf(m *Message) stream {
	if !m.Kind.HasPayload() || m.Kind == Init && len(m.Payload) <= smallInit {
		return voteStream
	}
	return payloadStream
}

// weight is the memory that a queued message holds.
func weightOf(m *Message) int { return int(unsafe.Sizeof(*m)) + len(payloadOf(m)) }

// session carries frames over one authenticated connection.
type session struct {
	link *link
	conn *conn
	ctx  context.Context
	end  context.CancelCauseFunc
	wake [2]chan struct{}

	watchdog watchdog

	mu      sync.Mutex
	queues  [2][]Message
	backlog int           // the weight of what is queued or being written
	relief  chan struct{} // closed when the backlog has drained; nil if nobody waits
}

func newSession(l *link, c *conn) *session {
	s := &session{link: l, conn: c, wake: [2]chan struct{}{make(chan struct{}, 1), make(chan struct{}, 1)}}
	s.ctx, s.end = context.WithCancelCause(l.alive)
	return s
}

// run returns when the session has ended and its goroutines have too.
func (s *session) run() {
	l := s.link
	var workers sync.WaitGroup
	for id, rw := range [...]io.ReadWriter{voteStream: s.conn.votes, payloadStream: s.conn.payloads} {
		id := stream(id)
		r := newFrameReader(s.watchdog.watch(id, rw), l.pair.mac(s.conn, l.pair.theirs, id), l.cfg.MaxPayload)
		w := &frameWriter{stream: rw, mac: l.pair.mac(s.conn, l.pair.ours, id)}
		workers.Go(func() { s.end(s.readFrames(r, id)) })
		workers.Go(func() { s.end(s.writeFrames(w, id)) })
	}
	s.keepAlive()
	s.conn.hangUp(context.Cause(s.ctx))
	s.signalBoth()
	workers.Wait()
}

// keepAlive has an empty frame sent on an idle link, and now and then on both streams, for
// the peer's watchdog. Unlike QUIC's own keep-alive, that frame is large enough for a
// restarted peer to answer with a stateless reset.
func (s *session) keepAlive() {
	l := s.link
	interval := l.patience(0) / heartbeats
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for beat, before := 1, uint64(0); ; beat++ {
		select {
		case <-ticker.C:
		case <-s.ctx.Done():
			return
		}
		if resized := l.patience(0) / heartbeats; resized != interval {
			interval = resized
			ticker.Reset(interval)
		}
		sent := l.sent.frames.Load()
		if beat%heartbeats == 0 {
			s.signalBoth()
		} else if sent == before {
			s.signal(voteStream)
		}
		before = sent
		if s.conn.packets != nil {
			beats := int(l.patienceOn(s.conn) / interval)
			if err := s.watchdog.check(s.conn.stats(), beats, beats*l.stalls.allowed()); err != nil {
				s.end(err)
			}
		}
	}
}

func (s *session) readFrames(r *frameReader, id stream) error {
	for {
		msgs, size, err := r.read()
		if err != nil {
			return err
		}
		s.watchdog.frameEnds(id)
		if len(msgs) > 0 {
			s.link.received.addFrame(len(msgs), size)
			s.link.handler.Receive(s.link.peer, msgs)
		}
	}
}

func (s *session) send(msgs []Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return
	}
	for i := range msgs {
		m, id := &msgs[i], streamOf(&msgs[i])
		if s.backlog += weightOf(m); s.backlog > s.link.cfg.MaxBacklog {
			s.end(ErrBacklog)
			return
		}
		if len(s.queues[id]) == 0 {
			s.signal(id)
		}
		if id == voteStream {
			s.queues[id] = slices.Grow(s.queues[id], len(msgs)-i)
		}
		s.queues[id] = append(s.queues[id], *m)
	}
}

func (s *session) signal(id stream) {
	select {
	case s.wake[id] <- struct{}{}:
	default:
	}
}

func (s *session) signalBoth() {
	s.signal(voteStream)
	s.signal(payloadStream)
}

// writeFrames writes all that is pending, or a heartbeat if nothing is, at each signal.
func (s *session) writeFrames(w *frameWriter, id stream) error {
	var msgs []Message
	for range s.wake[id] {
		if s.ctx.Err() != nil {
			break
		}
		s.mu.Lock()
		msgs, s.queues[id] = s.queues[id], msgs[:0]
		s.mu.Unlock()
		for rest := msgs; ; {
			count, size, err := w.write(rest)
			if err != nil {
				return err
			}
			if count > 0 {
				s.link.sent.addFrame(count, size)
				s.release(rest[:count])
			}
			if rest = rest[count:]; len(rest) == 0 {
				break
			}
		}
		if cap(msgs) > keptQueue && len(msgs) < busyQueue {
			msgs = nil
		}
	}
	return nil
}

func (s *session) release(written []Message) {
	weight := 0
	for i := range written {
		weight += weightOf(&written[i])
		written[i].Payload = nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.backlog -= weight; s.relief != nil && s.backlog < drained {
		close(s.relief)
		s.relief = nil
	}
}

func (s *session) drain(ctx context.Context) {
	s.mu.Lock()
	if s.relief == nil && s.backlog >= drained {
		s.relief = make(chan struct{})
	}
	relief := s.relief
	s.mu.Unlock()
	if relief != nil {
		select {
		case <-relief:
		case <-s.ctx.Done():
		case <-ctx.Done():
		}
	}
}
