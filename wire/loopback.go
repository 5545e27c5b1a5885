package wire

import (
	"net"
	"sync"
)

// Loopback returns a QUIC network for n members on free ports of 127.0.0.1, and
// their addresses. Each port is held until its member joins, so that no other
// program can take it, or until the network is garbage.
func Loopback(n int) (Network, []string, error) {
	l := &loopback{held: make(map[string]*net.UDPConn)}
	addresses := make([]string, n)
	for i := range addresses {
		socket, err := listenUDP("127.0.0.1:0")
		if err != nil {
			for _, socket := range l.held {
				_ = socket.Close()
			}
			return nil, nil, err
		}
		addresses[i] = socket.LocalAddr().String()
		l.held[addresses[i]] = socket
	}
	return l, addresses, nil
}

type loopback struct {
	mu   sync.Mutex
	held map[string]*net.UDPConn
}

func (l *loopback) Join(cfg Config, h Handler) (Endpoint, error) {
	return join(cfg, h, func() (transport, error) {
		if socket := l.take(cfg.listenAddress()); socket != nil {
			return newQUICPort(&cfg, socket)
		}
		return listenQUIC(&cfg)
	})
}

func (l *loopback) take(address string) *net.UDPConn {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer delete(l.held, address)
	return l.held[address]
}
