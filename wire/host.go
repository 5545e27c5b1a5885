package wire

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"syscall"
)

// host is what QUIC needs of the machine.
type host interface {
	listen(address netip.AddrPort) (net.PacketConn, error)
	lookUp(ctx context.Context, name string) ([]net.IPAddr, error)
	// lacks reports whether the host says that an address is not one of its own.
	lacks(address netip.Addr) bool
	// sourceFor returns the address from which the host would send, if it has a route.
	sourceFor(to netip.AddrPort) (netip.Addr, bool)
}

// system is the real host.
type system struct{}

// socketBuffer is the size that quic-go asks for, in each direction.
const socketBuffer = 7 << 20

func (system) listen(address netip.AddrPort) (net.PacketConn, error) {
	socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
	if err != nil {
		return nil, err
	}
	_, _ = socket.SetReadBuffer(socketBuffer), socket.SetWriteBuffer(socketBuffer) // smaller ones only cost throughput
	return tuned(&udpSocket{UDPConn: socket}), nil
}

func (system) lookUp(ctx context.Context, name string) ([]net.IPAddr, error) {
	return net.DefaultResolver.LookupIPAddr(ctx, name)
}

func (system) lacks(address netip.Addr) bool {
	probe, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(address, 0)))
	if err == nil {
		_ = probe.Close()
	}
	return errors.Is(err, syscall.EADDRNOTAVAIL)
}

func (system) sourceFor(to netip.AddrPort) (netip.Addr, bool) {
	probe, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to)) // sends nothing
	if err != nil {
		return netip.Addr{}, false
	}
	defer func() { _ = probe.Close() }()
	return addressOf(probe.LocalAddr()).Addr(), true
}

// udpSocket keeps quic-go from warning on the process's standard logger that the buffers are
// smaller than it would like. It sizes them first of all, and checks only those of a socket whose
// descriptor it can get.
type udpSocket struct {
	*net.UDPConn
	sized bool
}

func (s *udpSocket) SetReadBuffer(int) error { return nil }

func (s *udpSocket) SetWriteBuffer(int) error {
	s.sized = true
	return nil
}

func (s *udpSocket) SyscallConn() (syscall.RawConn, error) {
	if !s.sized {
		return nil, errors.New("quic-go has not sized the socket's buffers")
	}
	return s.UDPConn.SyscallConn()
}
