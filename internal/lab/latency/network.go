package latency

import (
	"sync"
	"time"

	"github.com/dbft/dbft/wire"
)

const (
	// maxHeld is how many bytes one direction of a link holds back before it stops
	// reading. It caps a link with 25 ms of delay at 2.6 GB/s.
	maxHeld = 64 << 20
	// messageSize is about what a wire.Message occupies without its payload.
	messageSize = 100
)

// Wrap returns a network whose messages arrive later by the matrix's delays.
//
// Messages wait at the receiver, after the inner network has carried them, so that
// network's own acknowledgements and congestion control see no delay. Messages
// still waiting when their session ends are dropped, like those on a cut cable.
func Wrap(inner wire.Network, m Matrix) wire.Network {
	if m.Max() == 0 {
		return inner
	}
	return network{inner, m}
}

type network struct {
	inner  wire.Network
	matrix Matrix
}

func (n network) Join(cfg wire.Config, h wire.Handler) (wire.Endpoint, error) {
	d := &delayer{Handler: h, matrix: n.matrix, self: cfg.Self}
	inner, err := n.inner.Join(cfg, d)
	if err != nil {
		return nil, err
	}
	return endpoint{inner, d}, nil
}

type endpoint struct {
	wire.Endpoint
	delayer *delayer
}

func (e endpoint) Stats(peer int) wire.Stats {
	stats, m, self := e.Endpoint.Stats(peer), e.delayer.matrix, e.delayer.self
	stats.RTT += m.Delay(self, peer) + m.Delay(peer, self)
	return stats
}

// delayer stands between the inner network and a member's handler.
type delayer struct {
	wire.Handler
	matrix Matrix
	self   int
	lines  byPeer[line]
}

func (d *delayer) Up(peer int) {
	d.Handler.Up(peer)
	d.lines.put(peer, startLine(d.matrix.Delay(peer, d.self), func(msgs []wire.Message) { d.Handler.Receive(peer, msgs) }))
}

func (d *delayer) Receive(peer int, msgs []wire.Message) { d.lines.get(peer).put(msgs) }

func (d *delayer) Down(peer int, cause error) {
	d.lines.take(peer).cut()
	d.Handler.Down(peer, cause)
}

// line delivers one session's frames in order, each a fixed delay after it came.
type line struct {
	delay time.Duration
	wake  chan struct{} // the queue is no longer empty
	stop  chan struct{}
	done  chan struct{}

	mu    sync.Mutex
	room  sync.Cond // held has fallen
	queue []frame
	held  int
}

type frame struct {
	msgs []wire.Message
	size int
	due  time.Time
}

func startLine(delay time.Duration, deliver func([]wire.Message)) *line {
	l := &line{delay: delay, wake: make(chan struct{}, 1), stop: make(chan struct{}), done: make(chan struct{})}
	l.room.L = &l.mu
	go l.run(deliver)
	return l
}

// put blocks while the line is full, which slows the sender as a full socket would.
func (l *line) put(msgs []wire.Message) {
	size := (len(msgs) + 1) * messageSize
	for i := range msgs {
		size += len(msgs[i].Payload)
	}
	l.mu.Lock()
	for l.held >= maxHeld {
		l.room.Wait()
	}
	l.held += size
	l.queue = append(l.queue, frame{msgs, size, time.Now().Add(l.delay)})
	l.mu.Unlock()
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// cut drops what the line holds, and returns after its last delivery has.
func (l *line) cut() {
	close(l.stop)
	<-l.done
}

func (l *line) run(deliver func([]wire.Message)) {
	defer close(l.done)
	timer := time.NewTimer(l.delay)
	defer timer.Stop()
	var frames []frame
	for {
		select {
		case <-l.wake:
		case <-l.stop:
			return
		}
		l.mu.Lock()
		frames, l.queue = l.queue, frames[:0]
		l.mu.Unlock()

		for i, f := range frames {
			if wait := time.Until(f.due); wait > 0 {
				timer.Reset(wait)
				select {
				case <-timer.C:
				case <-l.stop:
					return
				}
			}
			deliver(f.msgs)
			frames[i] = frame{}
			l.mu.Lock()
			l.held -= f.size
			l.mu.Unlock()
			l.room.Broadcast()
		}
	}
}
