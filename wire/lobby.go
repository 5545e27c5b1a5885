package wire

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"

	"github.com/quic-go/quic-go"
)

const (
	// maxStrangers bounds the unauthenticated connections from anywhere.
	maxStrangers = 128
	// seatsPerMember more are kept for each member's own address, once QUIC has verified it.
	seatsPerMember = 2
)

// lobby bounds the connections that have not authenticated, so that strangers can
// neither use up memory nor keep a member out.
type lobby struct {
	mu        sync.Mutex
	addresses map[int]netip.AddrPort
	// rooms has the seats of each member's address, oldest first, and those of
	// strangers under the zero address.
	rooms map[netip.AddrPort][]*seat
}

type seat struct {
	room netip.AddrPort
	conn *quic.Conn // nil during the TLS handshake, which only its timeout can end
}

type seatKey struct{}

var errLobbyFull = errors.New("too many unauthenticated connections")

func newLobby() *lobby {
	return &lobby{addresses: make(map[int]netip.AddrPort), rooms: make(map[netip.AddrPort][]*seat)}
}

func (l *lobby) expect(member int, address netip.AddrPort) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.addresses[member] = address
}

// crowded reports whether callers must prove their address before they get a seat.
func (l *lobby) crowded() bool { return l.strangers() >= maxStrangers/4 }

func (l *lobby) strangers() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.rooms[netip.AddrPort{}])
}

// admit seats a new caller, if need be in place of the one that has waited longest.
func (l *lobby) admit(ctx context.Context, caller *quic.ClientInfo) (context.Context, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s, seats := &seat{}, maxStrangers
	from := addressOf(caller.RemoteAddr)
	for _, address := range l.addresses {
		if caller.AddrVerified && address == from {
			s.room, seats = from, seatsPerMember
		}
	}
	room := l.rooms[s.room]
	if len(room) >= seats {
		oldest := slices.IndexFunc(room, func(s *seat) bool { return s.conn != nil })
		if oldest < 0 {
			return nil, errLobbyFull
		}
		go hangUp(room[oldest].conn) // it waits for the connection's goroutine
		room = slices.Delete(room, oldest, oldest+1)
	}
	l.rooms[s.room] = append(room, s)
	context.AfterFunc(ctx, func() { l.vacate(s) })
	return context.WithValue(ctx, seatKey{}, s), nil
}

// enter notes that a caller's TLS handshake is over.
func (l *lobby) enter(c *quic.Conn) (leave func()) {
	s := c.Context().Value(seatKey{}).(*seat)
	l.mu.Lock()
	defer l.mu.Unlock()
	s.conn = c
	return func() { l.vacate(s) }
}

func (l *lobby) vacate(s *seat) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.rooms[s.room] = slices.DeleteFunc(l.rooms[s.room], func(other *seat) bool { return other == s })
	if len(l.rooms[s.room]) == 0 {
		delete(l.rooms, s.room)
	}
}
