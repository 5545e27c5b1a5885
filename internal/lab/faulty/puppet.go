package faulty

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dbft/dbft/wire"
)

const (
	burstInterval     = 5 * time.Millisecond
	reconnectInterval = 50 * time.Millisecond
	cutOffAfter       = time.Second
	// maxHeld bounds the messages that wait for their time. Any more are dropped.
	maxHeld = 1 << 12
)

// puppet is a faulty member's end of a real network. One node sits behind it, or
// two for [Twins].
type puppet struct {
	stage    *stage
	behavior Behavior
	self     int
	join     func() (wire.Endpoint, error)
	endpoint atomic.Pointer[wire.Endpoint] // nil while the member is away
	seats    seats
	held     atomic.Int32

	ctx    context.Context // ends when the last node leaves
	cancel context.CancelFunc
	loops  sync.WaitGroup
}

func (s *stage) joinFaulty(network wire.Network, cfg wire.Config, h wire.Handler) (wire.Endpoint, error) {
	s.joining.Lock()
	defer s.joining.Unlock()
	if p := s.puppets[cfg.Self].Load(); p != nil && p.behavior == Twins {
		return p.seat(h)
	}
	p := &puppet{stage: s, behavior: s.adversary.Behavior(cfg.Self), self: cfg.Self}
	p.seats.links = make([]link, len(s.puppets))
	p.join = func() (wire.Endpoint, error) { return network.Join(cfg, p) }
	p.ctx, p.cancel = context.WithCancel(context.Background())
	first, _ := p.seat(h) // both seats are free
	if err := p.connect(); err != nil {
		p.cancel()
		return nil, err
	}
	s.puppets[cfg.Self].Store(p)
	p.startLoops()
	return first, nil
}

func (p *puppet) startLoops() {
	switch p.behavior {
	case Flood, Greedy, Deaf:
		for peer := range p.seats.links {
			if peer != p.self {
				p.every(burstInterval, func() { p.burst(peer) })
			}
		}
	case Reconnect:
		p.every(reconnectInterval, func() {
			// Each visit lasts until the sessions are up, each of which costs a peer a resend.
			if p.endpoint.Load() == nil || p.seats.upCount() >= len(p.stage.adversary.correct) {
				_ = p.disconnect()
				_ = p.connect() // tried again at the next turn
			}
		})
	}
}

func (p *puppet) every(interval time.Duration, act func()) {
	p.loops.Go(func() {
		for p.pause(interval) {
			act()
		}
	})
}

// pause reports whether the member is still there after d.
func (p *puppet) pause(d time.Duration) bool {
	select {
	case <-p.ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// burst sends no faster than the peer reads, or the backlog would end the session.
func (p *puppet) burst(peer int) {
	if p.drain(p.ctx, peer) == nil {
		p.stage.dispatch(peer, p.stage.burst(p.self, peer))
	}
}

func (p *puppet) connect() error {
	endpoint, err := p.join()
	if err == nil {
		p.endpoint.Store(&endpoint)
	}
	return err
}

func (p *puppet) disconnect() error {
	if endpoint := p.endpoint.Swap(nil); endpoint != nil {
		return (*endpoint).Close()
	}
	return nil
}

func (p *puppet) close() error {
	p.stage.puppets[p.self].Store(nil)
	p.cancel()
	p.loops.Wait()
	return p.disconnect()
}

func (p *puppet) send(peer int, msgs []wire.Message) {
	if endpoint := p.endpoint.Load(); endpoint != nil {
		(*endpoint).Send(peer, msgs)
	}
}

func (p *puppet) sendLater(packet Packet) {
	if p.held.Add(1) > maxHeld {
		p.held.Add(-1)
		return
	}
	time.AfterFunc(packet.After, func() {
		p.held.Add(-1)
		p.send(packet.To, []wire.Message{packet.Message})
	})
}

func (p *puppet) drain(ctx context.Context, peer int) error {
	if endpoint := p.endpoint.Load(); endpoint != nil {
		return (*endpoint).Drain(ctx, peer)
	}
	return nil
}

func (p *puppet) stats(peer int) wire.Stats {
	if endpoint := p.endpoint.Load(); endpoint != nil {
		return (*endpoint).Stats(peer)
	}
	return wire.Stats{}
}

// Up implements wire.Handler.
func (p *puppet) Up(peer int) { p.seats.up(peer) }

// Down implements wire.Handler.
func (p *puppet) Down(peer int, cause error) { p.seats.down(peer, cause) }

// Refused implements wire.Handler. A faulty member has nobody to tell.
func (p *puppet) Refused(int, error) {}

// Receive implements wire.Handler.
func (p *puppet) Receive(peer int, msgs []wire.Message) {
	switch p.behavior {
	case Deaf:
		p.stopReading(peer)
		return
	case Late:
		p.stage.received(peer, p.self, msgs)
	}
	p.seats.receive(peer, msgs)
}

// stopReading blocks a session's reader until the peer has ended that session,
// which shows in that the bursts no longer go out.
func (p *puppet) stopReading(peer int) {
	for sent := p.stats(peer).MessagesSent; p.pause(cutOffAfter); {
		before := sent
		if sent = p.stats(peer).MessagesSent; sent == before {
			return
		}
	}
}
