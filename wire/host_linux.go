package wire

import (
	"cmp"
	"encoding/binary"
	"errors"
	"net"
	"sync/atomic"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// tuned asks for large buffers, beyond the system's limit if the process may. It also lets
// the kernel hand over a run of packets from one sender in one piece (UDP GRO), which
// quic-go does not ask for. Most of a packet's cost in the kernel is then paid once for
// the run. The socket works whatever is refused.
func tuned(socket *udpSocket) net.PacketConn {
	_ = control(socket.UDPConn, func(fd int) error {
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, socketBuffer),
			unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_GRO, 1))
	})
	return &offloadSocket{udpSocket: socket}
}

func control(socket *net.UDPConn, do func(fd int) error) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var refused error
	err = raw.Control(func(fd uintptr) { refused = do(int(fd)) })
	return cmp.Or(err, refused)
}

// checkSocket notices a socket that is shut down, or has lost its port or its descriptor. None of that wakes its reader.
func checkSocket(socket net.PacketConn) error {
	s, ok := socket.(*offloadSocket)
	if !ok {
		return nil
	}
	if s.shutDown.Load() {
		return unix.EPIPE
	}
	return control(s.UDPConn, func(fd int) error {
		name, err := unix.Getsockname(fd)
		port := 0
		switch name := name.(type) {
		case *unix.SockaddrInet4:
			port = name.Port
		case *unix.SockaddrInet6:
			port = name.Port
		}
		if err == nil && port != int(addressOf(s.LocalAddr()).Port()) {
			return errors.New("it has lost its port")
		}
		return err
	})
}

// offloadSocket cuts runs back into packets. quic-go reads through ReadBatch alone.
type offloadSocket struct {
	*udpSocket
	shutDown atomic.Bool
	run      [1 << 16]byte
	control  [128]byte // as much as quic-go takes

	// The run that is being handed out.
	rest, controls []byte
	packetSize     int
	from           *net.UDPAddr
}

func (s *offloadSocket) WriteMsgUDP(b, oob []byte, to *net.UDPAddr) (n, oobn int, err error) {
	if n, oobn, err = s.UDPConn.WriteMsgUDP(b, oob, to); errors.Is(err, unix.EPIPE) {
		s.shutDown.Store(true)
	}
	return n, oobn, err
}

func (s *offloadSocket) ReadBatch(packets []ipv4.Message, _ int) (count int, err error) {
	for len(s.rest) == 0 {
		if err := s.readRun(); err != nil {
			return 0, err
		}
	}
	for ; count < len(packets) && len(s.rest) > 0; count++ {
		p, size := &packets[count], min(s.packetSize, len(s.rest))
		p.N, p.NN, p.Addr = copy(p.Buffers[0], s.rest[:size]), copy(p.OOB, s.controls), s.from
		s.rest = s.rest[size:]
	}
	return count, nil
}

func (s *offloadSocket) readRun() error {
	size, controlSize, _, from, err := s.ReadMsgUDPAddrPort(s.run[:], s.control[:])
	if err != nil {
		return err
	}
	s.rest, s.controls, s.packetSize = s.run[:size], s.control[:controlSize], size
	s.from = net.UDPAddrFromAddrPort(from)
	for controls := s.controls; len(controls) > 0; {
		header, value, rest, err := unix.ParseOneSocketControlMessage(controls)
		if err != nil {
			return err
		}
		switch {
		case header.Level == unix.IPPROTO_UDP && header.Type == unix.UDP_GRO && len(value) == 4:
			s.packetSize = max(int(binary.NativeEndian.Uint32(value)), 1)
		// quic-go would answer through the interface that is named here, though the way back may be through another.
		case header.Level == unix.IPPROTO_IP && header.Type == unix.IP_PKTINFO && len(value) == unix.SizeofInet4Pktinfo:
			clear(value[:4])
		case header.Level == unix.IPPROTO_IPV6 && header.Type == unix.IPV6_PKTINFO && len(value) == unix.SizeofInet6Pktinfo:
			if !net.IP(value[:net.IPv6len]).IsLinkLocalUnicast() {
				clear(value[net.IPv6len:])
			}
		}
		controls = rest
	}
	return nil
}
