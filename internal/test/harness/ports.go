package harness

import (
	"fmt"
	"math/rand/v2"
	"net"
	"sync/atomic"
	"testing"
)

// Ports below those that the system picks by itself stay free while a node is down.
var (
	firstPort  = 10_000 + rand.IntN(15_000)
	portsGiven atomic.Int32
)

// FreePorts returns the first of count free loopback ports in a row, never the same twice.
func FreePorts(t testing.TB, count int) (first int) {
	Eventually(t, "there are free ports", func() bool {
		first = firstPort + int(portsGiven.Add(int32(count))) - count
		return PortsAreFree(first, count)
	})
	return first
}

// PortsAreFree reports whether nobody listens on some loopback ports, by TCP or UDP.
func PortsAreFree(first, count int) bool {
	for port := first; port < first+count; port++ {
		address := fmt.Sprint("127.0.0.1:", port)
		if listener, err := net.Listen("tcp", address); err != nil || listener.Close() != nil {
			return false
		}
		if socket, err := net.ListenPacket("udp", address); err != nil || socket.Close() != nil {
			return false
		}
	}
	return true
}
