package latency

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"
	"unsafe"

	"github.com/dbft/dbft/wire"
)

// These repeat what package wire does on a link.
const (
	smallInit      = 1 << 10
	drained        = 1 << 20
	defaultBacklog = 64 << 20
	frameOverhead  = 4 + 32 // the length and the MAC
)

const (
	// turn is how long one link keeps the uplink, if that is enough for a packet.
	// Timers are no finer, so an uplink may be that far ahead of its rate.
	turn       = time.Millisecond
	packetSize = 1200
)

// Limit returns a network in which each member sends at most so many bytes a second
// to all the others together. Zero means no limit.
//
// A member's busy links take turns, and on each of them votes go ahead of payloads. Messages
// wait at the sender, and count there for Drain and wire.ErrBacklog. The bytes are those of
// frames: packet headers and acknowledgements are free.
func Limit(inner wire.Network, bytesPerSecond float64) wire.Network {
	if bytesPerSecond == 0 {
		return inner
	}
	return limited{inner, bytesPerSecond}
}

type limited struct {
	inner wire.Network
	rate  float64
}

func (l limited) Join(cfg wire.Config, h wire.Handler) (_ wire.Endpoint, err error) {
	u := &uplink{
		rate: l.rate, turnSize: max(int(l.rate*turn.Seconds()), packetSize), maxBacklog: cmp.Or(cfg.MaxBacklog, defaultBacklog),
	}
	if u.Endpoint, err = l.inner.Join(cfg, sessions{h, u}); err != nil {
		return nil, err
	}
	return u, nil
}

// uplink stands between a member and the inner network's endpoint.
type uplink struct {
	wire.Endpoint
	rate                 float64
	turnSize, maxBacklog int
	outboxes             byPeer[outbox]

	mu   sync.Mutex
	free time.Time // when all turns that were given out are over
}

func (u *uplink) Send(peer int, msgs []wire.Message) {
	if o := u.outboxes.get(peer); o != nil {
		o.put(msgs)
	}
}

func (u *uplink) Drain(ctx context.Context, peer int) error {
	if o := u.outboxes.get(peer); o != nil {
		o.drain(ctx)
	}
	return u.Endpoint.Drain(ctx, peer)
}

// reserve returns when bytes that wait since some time will have left. Counting from
// then, and not from now, keeps late timers from wasting the uplink.
func (u *uplink) reserve(bytes int, since time.Time) time.Time {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.free.Before(since) {
		u.free = since
	}
	u.free = u.free.Add(time.Duration(float64(bytes) / u.rate * float64(time.Second)))
	return u.free
}

// sessions gives each session an outbox.
type sessions struct {
	wire.Handler
	uplink *uplink
}

func (s sessions) Up(peer int) {
	o := &outbox{uplink: s.uplink, peer: peer, wake: make(chan struct{}, 1), stop: make(chan struct{}), done: make(chan struct{})}
	go o.run()
	s.uplink.outboxes.put(peer, o)
	s.Handler.Up(peer)
}

func (s sessions) Down(peer int, cause error) {
	o := s.uplink.outboxes.take(peer)
	close(o.stop)
	<-o.done
	s.Handler.Down(peer, cause)
}

// outbox holds one session's messages until the uplink has had the time for them.
type outbox struct {
	uplink           *uplink
	peer             int
	wake, stop, done chan struct{}

	mu              sync.Mutex
	votes, payloads queue
	backlog         int           // the weight of both
	busySince       time.Time     // when that was last zero
	relief          chan struct{} // closed when the backlog has drained; nil if nobody waits
	overflowed      bool
	encoder         wire.Encoder
	body            []byte
}

// queue is one stream. Its first count messages are the frame that is leaving.
type queue struct {
	msgs             []wire.Message
	count, bytesLeft int
}

func payloadSize(m wire.Message) int {
	if !m.Kind.HasPayload() {
		return 0
	}
	return len(m.Payload)
}

func weight(m wire.Message) int { return int(unsafe.Sizeof(m)) + payloadSize(m) }

func (o *outbox) put(msgs []wire.Message) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.overflowed {
		return
	}
	if o.backlog == 0 {
		o.busySince = time.Now()
	}
	for _, m := range msgs {
		q := &o.payloads
		if !m.Kind.HasPayload() || m.Kind == wire.Init && len(m.Payload) <= smallInit {
			q = &o.votes
		}
		q.msgs, o.backlog = append(q.msgs, m), o.backlog+weight(m)
	}
	o.overflowed = o.backlog > o.uplink.maxBacklog
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

func (o *outbox) drain(ctx context.Context) {
	o.mu.Lock()
	if o.relief == nil && o.backlog >= drained {
		o.relief = make(chan struct{})
	}
	relief := o.relief
	o.mu.Unlock()
	if relief != nil {
		select {
		case <-relief:
		case <-o.stop:
		case <-ctx.Done():
		}
	}
}

func (o *outbox) run() {
	defer close(o.done)
	for {
		q, over := o.takeTurn()
		if q == nil {
			select {
			case <-o.wake:
				continue
			case <-o.stop:
				return
			}
		}
		if wait := time.Until(over); wait > turn {
			select {
			case <-time.After(wait):
			case <-o.stop:
				return
			}
		}
		o.release(q)
	}
}

// takeTurn returns the queue whose bytes leave next, or nil, and when they will have left.
func (o *outbox) takeTurn() (q *queue, over time.Time) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case o.backlog == 0:
		return nil, over
	case o.overflowed:
		// It is too much for the inner link as well, which ends the session with wire.ErrBacklog.
		o.uplink.Endpoint.Send(o.peer, slices.Concat(o.votes.msgs, o.payloads.msgs))
		o.backlog = 0
		return nil, over
	case len(o.votes.msgs) > 0:
		q = &o.votes
	default:
		q = &o.payloads
	}
	if q.count == 0 {
		o.body, q.count = o.encoder.Append(o.body[:0], q.msgs)
		q.bytesLeft = frameOverhead + len(o.body)
		for _, m := range q.msgs[:q.count] {
			q.bytesLeft += payloadSize(m)
		}
	}
	size := min(q.bytesLeft, o.uplink.turnSize)
	q.bytesLeft -= size
	return q, o.uplink.reserve(size, o.busySince)
}

// release hands a queue's frame to the inner network, if all its bytes have left.
func (o *outbox) release(q *queue) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if q.bytesLeft > 0 || o.overflowed {
		return
	}
	frame := q.msgs[:q.count]
	o.uplink.Endpoint.Send(o.peer, frame)
	for _, m := range frame {
		o.backlog -= weight(m)
	}
	clear(frame)
	q.msgs, q.count = q.msgs[q.count:], 0
	if o.relief != nil && o.backlog < drained {
		close(o.relief)
		o.relief = nil
	}
}
