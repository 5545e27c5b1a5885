package wire

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
)

const (
	// maxStrangers bounds the unauthenticated connections from anywhere.
	maxStrangers = 128
	// callsPerMember more are kept for each member's own address, once QUIC has verified it.
	callsPerMember = 2
)

// admission bounds the connections that have not authenticated, so that strangers can
// neither use up memory nor keep a member out.
type admission struct {
	mu sync.Mutex
	// listed has what each member's address resolves to, and seen whence it last called.
	listed map[int][]netip.AddrPort
	seen   map[int]netip.AddrPort
	// waiting has the calls from each member's address, oldest first, and those of
	// strangers under the zero address.
	waiting map[netip.AddrPort][]*call
}

type call struct {
	origin netip.AddrPort
	began  time.Time
	conn   *quic.Conn // nil during the TLS handshake, which only its timeout can end
}

type callKey struct{}

var errTooManyCalls = errors.New("too many unauthenticated connections")

func newAdmission() *admission {
	return &admission{listed: make(map[int][]netip.AddrPort), seen: make(map[int]netip.AddrPort), waiting: make(map[netip.AddrPort][]*call)}
}

func (a *admission) expect(member int, addresses ...netip.AddrPort) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.listed[member] = addresses
}

func (a *admission) remember(member int, address netip.AddrPort) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, listed := a.listed[member]; listed {
		a.seen[member] = address
	}
}

func (a *admission) forget(member int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.listed, member)
	delete(a.seen, member)
}

func (a *admission) isMembers(address netip.AddrPort) bool {
	for member, listed := range a.listed {
		if a.seen[member] == address || slices.Contains(listed, address) {
			return true
		}
	}
	return false
}

// crowded reports whether callers must prove their address before they are admitted.
func (a *admission) crowded() bool { return a.strangers() >= maxStrangers/4 }

func (a *admission) strangers() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.waiting[netip.AddrPort{}])
}

// admit takes a new caller, if need be in place of the one that has waited longest.
func (a *admission) admit(ctx context.Context, caller *quic.ClientInfo) (context.Context, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	c, limit := &call{began: time.Now()}, maxStrangers
	from := addressOf(caller.RemoteAddr)
	// A member whose own places are taken, maybe by calls that it has given up, may use a free one of the strangers'.
	overflows := len(a.waiting[from]) >= callsPerMember && len(a.waiting[c.origin]) < maxStrangers
	if caller.AddrVerified && !overflows && a.isMembers(from) {
		c.origin, limit = from, callsPerMember
	}
	calls := a.waiting[c.origin]
	if len(calls) >= limit {
		oldest := slices.IndexFunc(calls, func(c *call) bool { return c.conn != nil })
		if oldest < 0 {
			return nil, errTooManyCalls
		}
		go hangUp(calls[oldest].conn, errTooManyCalls) // it waits for the connection's goroutine
		calls = slices.Delete(calls, oldest, oldest+1)
	}
	a.waiting[c.origin] = append(calls, c)
	context.AfterFunc(ctx, func() { a.remove(c) })
	return context.WithValue(ctx, callKey{}, c), nil
}

// enter notes that a caller's TLS handshake is over, and returns how long it took.
func (a *admission) enter(conn *quic.Conn) (took time.Duration, leave func()) {
	c := conn.Context().Value(callKey{}).(*call)
	a.mu.Lock()
	defer a.mu.Unlock()
	c.conn = conn
	return time.Since(c.began), func() { a.remove(c) }
}

func (a *admission) remove(c *call) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.waiting[c.origin] = slices.DeleteFunc(a.waiting[c.origin], func(other *call) bool { return other == c })
	if len(a.waiting[c.origin]) == 0 {
		delete(a.waiting, c.origin)
	}
}
