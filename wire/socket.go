package wire

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
)

func (c *Config) listenAddress() string { return cmp.Or(c.Listen, c.Cluster.Members[c.Self].Address) }

func listenUDP(address string) (*net.UDPConn, error) {
	socket, err := net.ListenPacket("udp", address)
	if err != nil {
		return nil, fmt.Errorf("opening the port for peers: %w", err)
	}
	return socket.(*net.UDPConn), nil
}

// silenceBufferWarning keeps quic-go from writing to the process's standard logger
// when the system grants smaller UDP buffers than it asks for. This variable is its
// only switch. Set it to false to see the warning.
func silenceBufferWarning() {
	const name = "QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING"
	if _, set := os.LookupEnv(name); !set {
		_ = os.Setenv(name, "true")
	}
}

// resolve looks up a member's address, in the family that the socket can reach if
// the name has both.
func resolve(ctx context.Context, address string, socket *net.UDPConn) (netip.AddrPort, error) {
	if literal, err := netip.ParseAddrPort(address); err == nil {
		return unmapped(literal), nil
	}
	host, service, err := net.SplitHostPort(address)
	if err != nil {
		return netip.AddrPort{}, &net.DNSError{Name: address, Err: err.Error()}
	}
	port, err := net.DefaultResolver.LookupPort(ctx, "udp", service)
	if err != nil {
		return netip.AddrPort{}, err
	}
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return netip.AddrPort{}, err
	}
	// A socket on all addresses reaches both families; a peer that binds the name takes IPv4.
	local := addressOf(socket.LocalAddr()).Addr()
	want4 := local.Is4() || local.IsUnspecified()
	best := max(slices.IndexFunc(ips, func(ip netip.Addr) bool { return ip.Unmap().Is4() == want4 }), 0)
	return unmapped(netip.AddrPortFrom(ips[best], uint16(port))), nil
}

func addressOf(udp net.Addr) netip.AddrPort { return unmapped(udp.(*net.UDPAddr).AddrPort()) }

func unmapped(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }
