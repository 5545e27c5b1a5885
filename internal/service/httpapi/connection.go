package httpapi

import (
	"context"
	"io"
	"net"
	"sync"
	"time"
)

// minRate, in bytes a second, is the pace below which a client falls behind. That has no
// consequence until another client needs what it holds.
const minRate = 256 << 10

// A connection knows whose turn it is, the node's or the client's, and how long the client
// has kept the node waiting.
type connection struct {
	// socket lies below TLS, whose Close may block.
	socket net.Conn

	mu sync.Mutex
	// waitingSince is zero in the node's turn.
	waitingSince time.Time
	// debt is the lag from this request's earlier turns.
	debt time.Duration
}

type connectionKey struct{}

// connectionOf gives a request that came through another server a connection that cannot be cut.
func connectionOf(ctx context.Context) *connection {
	if c, ok := ctx.Value(connectionKey{}).(*connection); ok {
		return c
	}
	return new(connection)
}

// awaitRequest starts the client's turn afresh.
func (c *connection) awaitRequest() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waitingSince, c.debt = time.Now(), 0
}

// beginRequest starts the node's turn afresh.
func (c *connection) beginRequest() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waitingSince, c.debt = time.Time{}, 0
}

// startTurn comes before a read or a write, and endTurn after it.
func (c *connection) startTurn() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waitingSince = time.Now()
}

func (c *connection) endTurn(bytes int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.debt = max(c.debt+time.Since(c.waitingSince)-time.Duration(bytes)*time.Second/minRate, 0)
	c.waitingSince = time.Time{}
}

// lag is how far the client is behind, if it is its turn.
func (c *connection) lag() (_ time.Duration, clientsTurn bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.waitingSince.IsZero() {
		return 0, false
	}
	return c.debt + time.Since(c.waitingSince), true
}

// connectionSet holds those that share something.
type connectionSet struct {
	mu      sync.Mutex
	members map[*connection]bool
}

func (s *connectionSet) add(c *connection) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.members == nil {
		s.members = make(map[*connection]bool)
	}
	s.members[c] = true
}

func (s *connectionSet) remove(c *connection) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.members, c)
}

func (s *connectionSet) len() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.members)
}

// atWorkOver reports whether it is the node's turn on more than so many.
func (s *connectionSet) atWorkOver(limit int) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.members) <= limit {
		return false
	}
	for c := range s.members {
		if _, clientsTurn := c.lag(); !clientsTurn {
			limit--
		}
	}
	return limit < 0
}

// cutSlowest closes and removes the connection that lags most, if any lags by more than so much.
func (s *connectionSet) cutSlowest(worst time.Duration) bool {
	var slowest *connection
	s.mu.Lock()
	for c := range s.members {
		if lag, _ := c.lag(); lag > worst && c.socket != nil {
			slowest, worst = c, lag
		}
	}
	delete(s.members, slowest)
	s.mu.Unlock()
	if slowest != nil {
		_ = slowest.socket.Close() // its handler gets an error, and lets go of what it holds
	}
	return slowest != nil
}

// pacedBody is a request's body, whose reads are the client's turns.
type pacedBody struct {
	io.ReadCloser
	connection *connection
}

func (b pacedBody) Read(p []byte) (int, error) {
	b.connection.startTurn()
	n, err := b.ReadCloser.Read(p)
	b.connection.endTurn(n)
	return n, err
}
