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

// member is a faulty member's end of a real network. One node sits behind it, or
// two for [Twins].
type member struct {
	shared   *sharedAdversary
	behavior Behavior
	self     int
	join     func() (wire.Endpoint, error)
	endpoint atomic.Pointer[wire.Endpoint] // nil while the member is away
	fanOut   fanOut
	held     atomic.Int32

	ctx    context.Context // ends when the last node leaves
	cancel context.CancelFunc
	loops  sync.WaitGroup
}

func (s *sharedAdversary) joinFaulty(network wire.Network, cfg wire.Config, h wire.Handler) (wire.Endpoint, error) {
	s.joining.Lock()
	defer s.joining.Unlock()
	if m := s.members[cfg.Self].Load(); m != nil && m.behavior == Twins {
		return m.attach(h)
	}
	m := &member{shared: s, behavior: s.adversary.Behavior(cfg.Self), self: cfg.Self}
	m.fanOut.links = make([]link, len(s.members))
	m.join = func() (wire.Endpoint, error) { return network.Join(cfg, m) }
	m.ctx, m.cancel = context.WithCancel(context.Background())
	first, _ := m.attach(h) // no node is attached yet
	if err := m.connect(); err != nil {
		m.cancel()
		return nil, err
	}
	s.members[cfg.Self].Store(m)
	m.startLoops()
	return first, nil
}

func (m *member) startLoops() {
	switch m.behavior {
	case Flood, Greedy, Deaf, Junk, EmptyBlocks:
		for peer := range m.fanOut.links {
			if peer != m.self {
				m.every(burstInterval, func() { m.burst(peer) })
			}
		}
	case Reconnect:
		m.every(reconnectInterval, func() {
			// Each visit lasts until the sessions are up, each of which costs a peer a resend.
			if m.endpoint.Load() == nil || m.fanOut.upCount() >= len(m.shared.adversary.correct) {
				_ = m.disconnect()
				_ = m.connect() // tried again at the next turn
			}
		})
	}
}

func (m *member) every(interval time.Duration, act func()) {
	m.loops.Go(func() {
		for m.pause(interval) {
			act()
		}
	})
}

// pause reports whether the member is still there after d.
func (m *member) pause(d time.Duration) bool {
	select {
	case <-m.ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

// burst sends no faster than the peer reads, or the backlog would end the session.
func (m *member) burst(peer int) {
	if m.drain(m.ctx, peer) == nil {
		m.shared.dispatch(peer, m.shared.burst(m.self, peer))
	}
}

func (m *member) connect() error {
	endpoint, err := m.join()
	if err == nil {
		m.endpoint.Store(&endpoint)
	}
	return err
}

func (m *member) disconnect() error {
	if endpoint := m.endpoint.Swap(nil); endpoint != nil {
		return (*endpoint).Close()
	}
	return nil
}

func (m *member) close() error {
	m.shared.members[m.self].Store(nil)
	m.cancel()
	m.loops.Wait()
	return m.disconnect()
}

func (m *member) send(peer int, msgs []wire.Message) {
	if endpoint := m.endpoint.Load(); endpoint != nil {
		(*endpoint).Send(peer, msgs)
	}
}

func (m *member) sendLater(packet Packet) {
	if m.held.Add(1) > maxHeld {
		m.held.Add(-1)
		return
	}
	time.AfterFunc(packet.After, func() {
		m.held.Add(-1)
		m.send(packet.To, []wire.Message{packet.Message})
	})
}

func (m *member) drain(ctx context.Context, peer int) error {
	if endpoint := m.endpoint.Load(); endpoint != nil {
		return (*endpoint).Drain(ctx, peer)
	}
	return nil
}

func (m *member) stats(peer int) wire.Stats {
	if endpoint := m.endpoint.Load(); endpoint != nil {
		return (*endpoint).Stats(peer)
	}
	return wire.Stats{}
}

// Up implements wire.Handler.
func (m *member) Up(peer int) { m.fanOut.up(peer) }

// Down implements wire.Handler.
func (m *member) Down(peer int, cause error) { m.fanOut.down(peer, cause) }

// Refused implements wire.Handler. A faulty member has nobody to tell.
func (m *member) Refused(int, error) {}

// Receive implements wire.Handler.
func (m *member) Receive(peer int, msgs []wire.Message) {
	switch m.behavior {
	case Deaf:
		m.stopReading(peer)
		return
	case Late, Holding:
		m.shared.received(peer, m.self, msgs)
	case Censoring, UnaskedBlocks:
		msgs = m.shared.heard(peer, m.self, msgs)
	}
	m.fanOut.receive(peer, msgs)
}

// stopReading blocks a session's reader until the peer has ended that session,
// which shows in that the bursts no longer go out.
func (m *member) stopReading(peer int) {
	for sent := m.stats(peer).MessagesSent; m.pause(cutOffAfter); {
		before := sent
		if sent = m.stats(peer).MessagesSent; sent == before {
			return
		}
	}
}
