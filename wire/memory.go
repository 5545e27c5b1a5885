package wire

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"
)

// NewMemory returns a network for one cluster within this process. It finds members
// by number, ignores their addresses, and works under testing/synctest.
func NewMemory() Network { return &memory{ports: make(map[int]*memoryPort)} }

type memory struct {
	mu    sync.Mutex
	ports map[int]*memoryPort
}

func (m *memory) Join(cfg Config, h Handler) (Endpoint, error) {
	return join(cfg, h, func(cfg *Config) (transport, error) { return m.open(cfg.Self) })
}

func (m *memory) open(self int) (transport, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ports[self] != nil {
		return nil, fmt.Errorf("member %d has joined this network already", self)
	}
	p := &memoryPort{network: m, self: self, callers: make(chan *conn), closed: make(chan struct{})}
	m.ports[self] = p
	return p, nil
}

var errNotJoined = errors.New("it is not on the network")

type memoryPort struct {
	network *memory
	self    int
	callers chan *conn
	closed  chan struct{}
}

func (p *memoryPort) dial(ctx context.Context, peer int, _ time.Duration) (*conn, error) {
	p.network.mu.Lock()
	other := p.network.ports[peer]
	p.network.mu.Unlock()
	if other == nil {
		return nil, errNotJoined
	}
	near, far := pipe()
	select {
	case other.callers <- far:
		return near, nil
	case <-other.closed:
		return nil, errNotJoined
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (*memoryPort) follow(map[int]Member) {}

func (*memoryPort) lag() time.Duration { return 0 }

func (p *memoryPort) serve(ctx context.Context, answer func(*conn) int) {
	var answering sync.WaitGroup
	defer answering.Wait()
	for {
		select {
		case c := <-p.callers:
			answering.Go(func() { answer(c) })
		case <-ctx.Done():
			return
		}
	}
}

func (p *memoryPort) close() error {
	p.network.mu.Lock()
	defer p.network.mu.Unlock()
	delete(p.network.ports, p.self)
	close(p.closed)
	return nil
}

// pipe returns the two ends of a connection.
func pipe() (near, far *conn) {
	binding := []byte(rand.Text())
	end := func(votes, payloads net.Conn) *conn {
		return &conn{
			votes: votes, payloads: payloads, binding: binding, remote: "this process",
			close: func(error) { _, _ = votes.Close(), payloads.Close() },
		}
	}
	nearVotes, farVotes := net.Pipe()
	nearPayloads, farPayloads := net.Pipe()
	return end(nearVotes, nearPayloads), end(farVotes, farPayloads)
}
