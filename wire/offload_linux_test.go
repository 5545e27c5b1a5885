package wire

import (
	"bytes"
	"net"
	"slices"
	"testing"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

func TestARunIsCutBackIntoItsPackets(t *testing.T) {
	var sockets [2]*net.UDPConn
	for i := range sockets {
		socket, err := listenUDP("127.0.0.1:0")
		must(t, err)
		defer func() { _ = socket.Close() }()
		sockets[i] = socket
	}
	receiver, ok := withReceiveOffload(sockets[0]).(*offloadSocket)
	if !ok {
		t.Skip("this kernel has no UDP GRO")
	}
	const packetSize = 100
	raw, _ := sockets[1].SyscallConn()
	_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_UDP, unix.UDP_SEGMENT, packetSize) })
	run := make([]byte, 5*packetSize+7)
	for i := range run {
		run[i] = byte(i)
	}
	for _, datagram := range [][]byte{{}, run} {
		if _, err := sockets[1].WriteTo(datagram, sockets[0].LocalAddr()); err != nil {
			t.Fatal(err)
		}
	}
	for want := range slices.Chunk(run, packetSize) {
		p := []ipv4.Message{{Buffers: [][]byte{make([]byte, largestPacket)}}}
		n, err := receiver.ReadBatch(p, 0)
		if err != nil || n != 1 || !bytes.Equal(p[0].Buffers[0][:p[0].N], want) || p[0].Addr.String() != sockets[1].LocalAddr().String() {
			t.Fatalf("got %d bytes from %v, want %d: %v", p[0].N, p[0].Addr, len(want), err)
		}
	}
}
