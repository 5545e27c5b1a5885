package wire

import (
	"encoding/binary"
	"net"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// withReceiveOffload lets the kernel hand over a run of packets from one sender in
// one piece (UDP GRO), which quic-go does not ask for. Most of a packet's cost in the
// kernel is then paid once for the run.
func withReceiveOffload(socket *net.UDPConn) net.PacketConn {
	raw, err := socket.SyscallConn()
	if err != nil {
		return socket
	}
	var refused error
	err = raw.Control(func(fd uintptr) { refused = unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_GRO, 1) })
	if err != nil || refused != nil {
		return socket
	}
	return &offloadSocket{UDPConn: socket}
}

// offloadSocket cuts runs back into packets. quic-go reads through ReadBatch alone.
type offloadSocket struct {
	*net.UDPConn
	run     [1 << 16]byte
	control [128]byte // as much as quic-go takes

	// The run that is being handed out.
	rest, controls []byte
	packetSize     int
	from           *net.UDPAddr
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
		if header.Level == unix.IPPROTO_UDP && header.Type == unix.UDP_GRO && len(value) == 4 {
			s.packetSize = max(int(binary.NativeEndian.Uint32(value)), 1)
		}
		controls = rest
	}
	return nil
}
