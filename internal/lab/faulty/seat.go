package faulty

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"

	"github.com/dbft/dbft/wire"
)

// seats hands one endpoint's events to the nodes behind it. A twin that joins
// second sees the running sessions start then, and misses what came before.
type seats struct {
	taken [2]bool // guarded by stage.joining
	links []link
}

// link is the state of one peer's link, with a lock of its own so that a slow
// handler holds up that peer alone.
type link struct {
	mu       sync.RWMutex
	up       bool
	handlers [2]wire.Handler
}

func (s *seats) up(peer int) {
	l := &s.links[peer]
	l.mu.Lock()
	defer l.mu.Unlock()
	l.up = true
	for _, h := range l.handlers {
		if h != nil {
			h.Up(peer)
		}
	}
}

func (s *seats) down(peer int, cause error) {
	l := &s.links[peer]
	l.mu.Lock()
	defer l.mu.Unlock()
	l.up = false
	for _, h := range l.handlers {
		if h != nil {
			h.Down(peer, cause)
		}
	}
}

func (s *seats) receive(peer int, msgs []wire.Message) {
	l := &s.links[peer]
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, h := range l.handlers {
		if h != nil {
			h.Receive(peer, slices.Clone(msgs))
		}
	}
}

// upCount is the number of running sessions.
func (s *seats) upCount() (count int) {
	for peer := range s.links {
		l := &s.links[peer]
		l.mu.RLock()
		if l.up {
			count++
		}
		l.mu.RUnlock()
	}
	return count
}

// set puts a node's handler into a seat, or with nil takes it out.
func (s *seats) set(number int, h wire.Handler) {
	s.taken[number] = h != nil
	for peer := range s.links {
		l := &s.links[peer]
		l.mu.Lock()
		switch {
		case l.up && h != nil:
			h.Up(peer)
		case l.up:
			l.handlers[number].Down(peer, net.ErrClosed)
		}
		l.handlers[number] = h
		l.mu.Unlock()
	}
}

// seat is the endpoint that one node of a faulty member sees.
type seat struct {
	puppet *puppet
	number int
	close  func() error
}

func (p *puppet) seat(h wire.Handler) (wire.Endpoint, error) {
	number := slices.Index(p.seats.taken[:], false)
	if number < 0 {
		return nil, errors.New("both twins have joined already")
	}
	p.seats.set(number, h)
	return &seat{p, number, sync.OnceValue(func() error { return p.unseat(number) })}, nil
}

func (p *puppet) unseat(number int) error {
	p.stage.joining.Lock()
	defer p.stage.joining.Unlock()
	if !p.seats.taken[1-number] {
		return p.close()
	}
	p.seats.set(number, nil)
	return nil
}

func (s *seat) Send(peer int, msgs []wire.Message) {
	p := s.puppet
	if p.behavior != Twins || p.stage.adversary.Twin(peer) == s.number {
		p.stage.dispatch(peer, p.stage.sent(p.self, peer, msgs))
	}
}

func (s *seat) Drain(ctx context.Context, peer int) error { return s.puppet.drain(ctx, peer) }

func (s *seat) Stats(peer int) wire.Stats { return s.puppet.stats(peer) }

func (s *seat) Close() error { return s.close() }
