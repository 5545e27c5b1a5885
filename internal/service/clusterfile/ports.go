package clusterfile

import (
	"fmt"
	"net"
	"os"
	"strconv"
)

// DefaultPort is that of a member, or of the first node on one machine.
const DefaultPort = 7400

// FreeBasePort lets a second cluster start beside a running one.
func FreeBasePort(n int) int {
	for base := DefaultPort; base < DefaultPort+2000; base += 100 {
		if PortsAreFree(base, n) {
			return base
		}
	}
	return DefaultPort
}

// PortsAreFree reports whether n nodes could listen on 127.0.0.1, from base up.
func PortsAreFree(base, n int) bool {
	for port := base; port < base+n; port++ {
		address := "127.0.0.1:" + strconv.Itoa(port)
		if tcp, err := net.Listen("tcp", address); err != nil || tcp.Close() != nil {
			return false
		}
		if udp, err := net.ListenPacket("udp", address); err != nil || udp.Close() != nil {
			return false
		}
	}
	return true
}

// OwnAddress guesses where other members reach this host.
func OwnAddress() string {
	host, _ := os.Hostname()
	if address := fmt.Sprintf("%s:%d", host, DefaultPort); CheckAddress(address) == nil {
		return address
	}
	return fmt.Sprintf("localhost:%d", DefaultPort)
}
