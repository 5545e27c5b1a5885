package wire

import (
	"fmt"
	"net"
	"net/netip"
	"sync"
)

// Loopback returns a QUIC network for n members on free ports of 127.0.0.1, and
// their addresses. Each port is held until its member joins, so that no other
// program can take it, or until the network is garbage.
//
// Members on different such networks link with each other, so Loopback(1) gives a member
// that is added later its network and its address.
func Loopback(n int) (Network, []string, error) {
	l := &loopback{held: make(map[netip.AddrPort]net.PacketConn)}
	addresses := make([]string, n)
	for i := range addresses {
		socket, err := l.system.listen(netip.MustParseAddrPort("127.0.0.1:0"))
		if err != nil {
			for _, socket := range l.held {
				_ = socket.Close()
			}
			return nil, nil, fmt.Errorf("opening a port for peers: %w", err)
		}
		addresses[i] = socket.LocalAddr().String()
		l.held[addressOf(socket.LocalAddr())] = socket
	}
	return l, addresses, nil
}

// loopback is a host on which some ports are open already.
type loopback struct {
	system
	mu   sync.Mutex
	held map[netip.AddrPort]net.PacketConn
}

func (l *loopback) Join(cfg Config, h Handler) (Endpoint, error) { return joinQUIC(l, cfg, h) }

func (l *loopback) listen(address netip.AddrPort) (net.PacketConn, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if socket := l.held[address]; socket != nil {
		delete(l.held, address)
		return socket, nil
	}
	return l.system.listen(address)
}
