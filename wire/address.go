package wire

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"syscall"
)

// resolve returns all that a host:port stands for: of a name's addresses, those of IPv4 first.
func resolve(ctx context.Context, on host, address string) ([]netip.AddrPort, error) {
	name, service, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	port, err := net.DefaultResolver.LookupPort(ctx, "udp", service)
	if err != nil {
		return nil, err
	}
	if name == "" { // a socket on all of IPv6 takes IPv4 too
		return []netip.AddrPort{netip.AddrPortFrom(netip.IPv6Unspecified(), uint16(port)), netip.AddrPortFrom(netip.IPv4Unspecified(), uint16(port))}, nil
	}
	if literal, err := netip.ParseAddr(name); err == nil {
		return []netip.AddrPort{netip.AddrPortFrom(literal.Unmap(), uint16(port))}, nil
	}
	ips, err := on.lookUp(ctx, name)
	if err != nil {
		return nil, err
	}
	var all []netip.AddrPort
	for _, ip := range ips {
		all = append(all, addressOf(&net.UDPAddr{IP: ip.IP, Port: port, Zone: ip.Zone}))
	}
	slices.SortFunc(all, netip.AddrPort.Compare)
	return slices.Compact(all), nil
}

// listenAt opens a socket on the first of a name's addresses that this host has.
func listenAt(ctx context.Context, on host, address string) (net.PacketConn, error) {
	candidates, err := resolve(ctx, on, address)
	if err != nil {
		return nil, &net.OpError{Op: "listen", Net: "udp", Err: err}
	}
	for _, candidate := range candidates {
		var socket net.PacketConn
		if socket, err = on.listen(candidate); err == nil || errors.Is(err, syscall.EADDRINUSE) {
			return socket, err
		}
	}
	return nil, err
}

// literalIn returns the zero value if the address has a name.
func literalIn(address string) netip.AddrPort {
	literal, _ := netip.ParseAddrPort(address)
	return unmapped(literal)
}

func addressOf(udp net.Addr) netip.AddrPort { return unmapped(udp.(*net.UDPAddr).AddrPort()) }

func unmapped(a netip.AddrPort) netip.AddrPort { return netip.AddrPortFrom(a.Addr().Unmap(), a.Port()) }
