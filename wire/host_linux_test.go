package wire

import (
	"bytes"
	"log"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

func TestARunIsCutBackIntoItsPackets(t *testing.T) {
	var sockets [2]*offloadSocket
	for i := range sockets {
		socket, err := listenAt(t.Context(), system{}, "127.0.0.1:0")
		must(t, err)
		defer func() { _ = socket.Close() }()
		sockets[i] = socket.(*offloadSocket)
	}
	const packetSize = 100
	receiver := sockets[0]
	if err := control(sockets[1].UDPConn, func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, packetSize) }); err != nil {
		t.Skipf("this kernel sends no runs: %v", err)
	}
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

func TestASocketThatDiesWithoutWakingItsReaderIsOpenedAgain(t *testing.T) {
	null, err := os.Open(os.DevNull)
	must(t, err)
	t.Cleanup(func() { _ = null.Close() })
	for name, kill := range map[string]func(fd int) error{
		"replaced":  func(fd int) error { return unix.Dup3(int(null.Fd()), fd, unix.O_CLOEXEC) },
		"shut down": func(fd int) error { return unix.Shutdown(fd, unix.SHUT_WR) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			network, configs := loopbackOf(t, 2)
			a, b := linked(t, network, configs)
			socket := b.Endpoint.(*endpoint).transport.(*quicPort).main.current.Load().transport.Conn.(*offloadSocket)
			_ = control(socket.UDPConn, kill) // Shutdown works, and says that the socket is not connected
			for _, p := range []*peer{a, b} {
				p.next("down")
				p.next("up")
			}
		})
	}
}

// quic-go warns once in a process, so the test has one of its own.
func TestSmallBuffersNeitherPrintNorChangeTheEnvironment(t *testing.T) {
	const inChild = "DBFT_TEST_SMALL_BUFFERS"
	if os.Getenv(inChild) == "" {
		child := exec.Command(os.Args[0], "-test.run", "^"+t.Name()+"$")
		child.Env = []string{inChild + "=1"}
		if out, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		return
	}
	runtime.LockOSThread() // never unlocked: this thread alone loses the right to exceed the system's limit
	must(t, unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &new([2]unix.CapUserData)[0]))
	var printed strings.Builder
	log.SetOutput(&printed)
	before := os.Environ()
	network, configs := loopbackOf(t, 2)
	for _, socket := range network.(*loopback).held { // as if that limit were low
		must(t, socket.(*offloadSocket).UDPConn.SetReadBuffer(64<<10))
	}
	linked(t, network, configs)
	if printed.Len() > 0 || !slices.Equal(os.Environ(), before) {
		t.Fatalf("printed %q, in the environment %q", &printed, os.Environ())
	}
}
