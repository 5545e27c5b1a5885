package wire

import (
	"context"
	"maps"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// internet carries real QUIC between made-up hosts, in virtual time.
type internet struct {
	t *testing.T

	mu       sync.Mutex // guards all of it, and its sockets and stations
	sockets  map[netip.AddrPort]*fakeSocket
	names    map[string][]string
	delay    time.Duration
	perByte  time.Duration        // that each host's uplink takes
	queue    time.Duration        // the longest wait for an uplink
	drops    func(*datagram) bool // may also change it
	lastPort uint16
}

type datagram struct {
	from, to netip.AddrPort
	data     []byte
	due      time.Time
}

func onInternet(t *testing.T, test func(*testing.T, *internet)) {
	synctest.Test(t, func(t *testing.T) {
		test(t, &internet{
			t: t, sockets: make(map[netip.AddrPort]*fakeSocket), names: make(map[string][]string),
			delay: time.Millisecond, drops: func(*datagram) bool { return false }, lastPort: 40000,
		})
	})
}

func (n *internet) locked(do func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	do()
}

func (n *internet) drop(which func(*datagram) bool) { n.locked(func() { n.drops = which }) }

func (n *internet) name(name string, addresses ...string) {
	n.locked(func() { n.names[name] = addresses })
}

// within fails the test unless the condition comes to hold in time.
func (n *internet) within(limit time.Duration, what string, holds func() bool) {
	n.t.Helper()
	for end, held := time.Now().Add(limit), false; ; time.Sleep(20 * time.Millisecond) {
		if n.locked(func() { held = holds() }); held {
			return
		} else if time.Now().After(end) {
			n.t.Fatalf("not within %v: %s", limit, what)
		}
	}
}

// awaitLink waits until members 0 and 1 have a session that carries a payload each way.
func (n *internet) awaitLink(limit time.Duration, a, b *station) {
	n.t.Helper()
	n.within(limit, "a link", func() bool { return a.up[1] && b.up[0] })
	var before int
	n.locked(func() { before = a.received + b.received })
	a.Send(1, payloadOfSize(5000))
	b.Send(0, payloadOfSize(5000))
	n.within(limit, "payloads", func() bool { return a.received+b.received == before+2 })
}

func (n *internet) awaitText(limit time.Duration, errs map[int]error, peer int, want string) {
	n.t.Helper()
	defer n.locked(func() { n.t.Log(errs[peer]) })
	n.within(limit, want, func() bool { return errs[peer] != nil && strings.Contains(errs[peer].Error(), want) })
}

func payloadOfSize(size int) []Message { return []Message{withPayload(Part, 1, make([]byte, size))} }

// station is a member on a host of its own, and the latest that it has been told.
type station struct {
	Endpoint
	*internet
	addresses []netip.Addr
	busyUntil time.Time // its uplink

	up, turnedAway         map[int]bool
	ended, failed, refused map[int]error
	sessions, received     int
	socketErr              error
	witnesses              []int
	alarms                 int
}

func (n *internet) start(cfg Config, addresses ...string) *station {
	n.t.Helper()
	s := &station{internet: n, up: map[int]bool{}, turnedAway: map[int]bool{}, ended: map[int]error{}, failed: map[int]error{}, refused: map[int]error{}}
	for _, address := range addresses {
		s.addresses = append(s.addresses, netip.MustParseAddr(address))
	}
	cfg.Monitor = Monitor{
		CallFailed:   func(k int, cause error) { n.locked(func() { s.failed[k] = cause }) },
		TurnedAway:   func(k int) { n.locked(func() { s.turnedAway[k] = true }) },
		SocketDead:   func(cause error) { n.locked(func() { s.socketErr = cause }) },
		RunningTwice: func(witnesses []int) { n.locked(func() { s.witnesses, s.alarms = witnesses, s.alarms+1 }) },
	}
	var err error
	s.Endpoint, err = joinQUIC(s, cfg, s)
	must(n.t, err)
	n.t.Cleanup(func() { _ = s.Close() })
	return s
}

// startPair starts members 0 and 1 at their addresses.
func (n *internet) startPair(first, second string) (a, b *station) {
	configs := configsAt([]string{net.JoinHostPort(first, "1"), net.JoinHostPort(second, "2")})
	return n.start(configs[0], first), n.start(configs[1], second)
}

// crash stops a member, and tells nobody.
func (s *station) crash() {
	s.locked(func() {
		maps.DeleteFunc(s.sockets, func(_ netip.AddrPort, socket *fakeSocket) bool { return socket.host == s })
		s.addresses = nil
	})
	_ = s.Close()
}

func (s *station) Up(k int)                   { s.locked(func() { s.up[k], s.sessions = true, s.sessions+1 }) }
func (s *station) Down(k int, cause error)    { s.locked(func() { delete(s.up, k); s.ended[k] = cause }) }
func (s *station) Refused(k int, cause error) { s.locked(func() { s.refused[k] = cause }) }
func (s *station) Receive(int, []Message)     { s.locked(func() { s.received++ }) }

func (s *station) lookUp(_ context.Context, name string) (ips []net.IPAddr, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, text := range s.names[name] {
		ip := netip.MustParseAddr(text)
		ips = append(ips, net.IPAddr{IP: ip.AsSlice(), Zone: ip.Zone()})
	}
	if ips == nil {
		return nil, &net.DNSError{Name: name, Err: "no such host"}
	}
	return ips, nil
}

func (s *station) lacks(address netip.Addr) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return !slices.Contains(s.addresses, address)
}

// sourceFor prefers an address on the destination's network to another of its family.
func (s *station) sourceFor(to netip.AddrPort) (source netip.Addr, _ bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, a := range s.addresses {
		if a.Is4() == to.Addr().Is4() && (!source.IsValid() || netip.PrefixFrom(a, 24).Contains(to.Addr())) {
			source = a
		}
	}
	return source, source.IsValid()
}

func (s *station) listen(address netip.AddrPort) (net.PacketConn, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if address.Port() == 0 {
		s.lastPort++
		address = netip.AddrPortFrom(address.Addr(), s.lastPort)
	}
	socket := &fakeSocket{host: s, address: address, inbox: make(chan datagram, 1<<10), failure: make(chan error, 1)}
	var err error = syscall.EADDRNOTAVAIL
	for _, a := range s.addresses {
		if a == address.Addr() || address.Addr().IsUnspecified() {
			s.sockets[netip.AddrPortFrom(a, address.Port())], err = socket, nil
		}
	}
	return socket, err
}

type fakeSocket struct {
	net.PacketConn // for the methods that quic-go does not call
	host           *station
	address        netip.AddrPort
	inbox          chan datagram
	failure        chan error
}

func (s *fakeSocket) WriteTo(p []byte, to net.Addr) (int, error) {
	n, d := s.host.internet, datagram{from: s.address, to: addressOf(to), data: slices.Clone(p)}
	if d.from.Addr().IsUnspecified() {
		source, _ := s.host.sourceFor(d.to)
		d.from = netip.AddrPortFrom(source, d.from.Port())
	}
	if !d.from.IsValid() || d.from.Addr().Is4() != d.to.Addr().Is4() {
		return 0, syscall.ENETUNREACH
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	wait := max(time.Until(s.host.busyUntil), 0)
	if wait > n.queue {
		return len(p), nil
	}
	s.host.busyUntil = time.Now().Add(wait + time.Duration(len(p))*n.perByte)
	if d.due = s.host.busyUntil.Add(n.delay); s.host.addresses != nil && !n.drops(&d) && n.sockets[d.to] != nil {
		select {
		case n.sockets[d.to].inbox <- d:
		default:
		}
	}
	return len(p), nil
}

func (s *fakeSocket) ReadFrom(p []byte) (int, net.Addr, error) {
	select {
	case d := <-s.inbox:
		time.Sleep(time.Until(d.due))
		return copy(p, d.data), net.UDPAddrFromAddrPort(d.from), nil
	case err := <-s.failure:
		return 0, nil, err
	}
}

// SetReadDeadline is how quic-go ends its last read.
func (s *fakeSocket) SetReadDeadline(time.Time) error {
	select {
	case s.failure <- os.ErrClosed:
	default:
	}
	return nil
}

func (s *fakeSocket) Close() error {
	s.host.locked(func() {
		maps.DeleteFunc(s.host.sockets, func(_ netip.AddrPort, socket *fakeSocket) bool { return socket == s })
	})
	return nil
}

func (s *fakeSocket) LocalAddr() net.Addr      { return net.UDPAddrFromAddrPort(s.address) }
func (s *fakeSocket) SetReadBuffer(int) error  { return nil }
func (s *fakeSocket) SetWriteBuffer(int) error { return nil }
