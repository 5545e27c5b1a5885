package faulty

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"

	"github.com/dbft/dbft/wire"
)

// fanOut hands one endpoint's events to the nodes behind it. A twin that joins
// second sees the running sessions start then, and misses what came before.
type fanOut struct {
	taken [2]bool // guarded by sharedAdversary.joining
	links []link
}

// link is the state of one peer's link, with a lock of its own so that a slow
// handler holds up that peer alone.
type link struct {
	mu       sync.RWMutex
	up       bool
	handlers [2]wire.Handler
}

func (f *fanOut) up(peer int) {
	l := &f.links[peer]
	l.mu.Lock()
	defer l.mu.Unlock()
	l.up = true
	for _, h := range l.handlers {
		if h != nil {
			h.Up(peer)
		}
	}
}

func (f *fanOut) down(peer int, cause error) {
	l := &f.links[peer]
	l.mu.Lock()
	defer l.mu.Unlock()
	l.up = false
	for _, h := range l.handlers {
		if h != nil {
			h.Down(peer, cause)
		}
	}
}

func (f *fanOut) receive(peer int, msgs []wire.Message) {
	l := &f.links[peer]
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, h := range l.handlers {
		if h != nil {
			h.Receive(peer, slices.Clone(msgs))
		}
	}
}

// upCount is the number of running sessions.
func (f *fanOut) upCount() (count int) {
	for peer := range f.links {
		l := &f.links[peer]
		l.mu.RLock()
		if l.up {
			count++
		}
		l.mu.RUnlock()
	}
	return count
}

// set puts a node's handler into one of the two places, or with nil takes it out.
func (f *fanOut) set(number int, h wire.Handler) {
	f.taken[number] = h != nil
	for peer := range f.links {
		l := &f.links[peer]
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

// attachment is the endpoint that one node of a faulty member sees.
type attachment struct {
	member *member
	number int
	close  func() error
}

func (m *member) attach(h wire.Handler) (wire.Endpoint, error) {
	number := slices.Index(m.fanOut.taken[:], false)
	if number < 0 {
		return nil, errors.New("both twins have joined already")
	}
	m.fanOut.set(number, h)
	return &attachment{m, number, sync.OnceValue(func() error { return m.detach(number) })}, nil
}

func (m *member) detach(number int) error {
	m.shared.joining.Lock()
	defer m.shared.joining.Unlock()
	if !m.fanOut.taken[1-number] {
		return m.close()
	}
	m.fanOut.set(number, nil)
	return nil
}

func (a *attachment) Send(peer int, msgs []wire.Message) {
	m := a.member
	if m.behavior != Twins || m.shared.adversary.Twin(peer) == a.number {
		m.shared.dispatch(peer, m.shared.sent(m.self, peer, msgs))
	}
}

func (a *attachment) Drain(ctx context.Context, peer int) error { return a.member.drain(ctx, peer) }

func (a *attachment) Stats(peer int) wire.Stats { return a.member.stats(peer) }

func (a *attachment) Close() error { return a.close() }
