package wire

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/quic-go/quic-go"
)

const (
	// maxAddresses bounds how many of a name's addresses one call tries.
	maxAddresses = 8
	// headStart is how long a route is tried alone before the next joins in.
	headStart = 250 * time.Millisecond
)

// addressBook is what a peer's address last resolved to.
type addressBook struct {
	addresses []netip.AddrPort
	calls     int
}

// route is one way to a peer.
type route struct {
	from *socket
	to   netip.AddrPort
}

func (p *quicPort) dial(ctx context.Context, peer int, wait time.Duration) (*conn, error) {
	addresses, lookUpErr := p.addressesOf(ctx, peer, wait)
	var routes []route
	for _, to := range addresses {
		routes = append(routes, p.routesTo(to)...)
	}
	began := time.Now()
	c, failures := race(ctx, routes, func(ctx context.Context, r route) (*quic.Conn, error) {
		return r.from.dial(ctx, net.UDPAddrFromAddrPort(r.to), p.configFor(r.to, wait))
	})
	switch {
	case c != nil:
		return withStreams(c, time.Since(began), c.OpenStream)
	case lookUpErr != nil:
		failures = slices.Insert(failures, 0, fmt.Sprint("cannot look up its address: ", lookUpErr))
	}
	return nil, errors.New(strings.Join(failures, "; "))
}

func (*quicPort) lag() time.Duration {
	began := time.Now()
	runtime.Gosched()
	return time.Since(began)
}

// addressesOf looks a peer up. If that fails, it also returns what it found last. Each call
// starts at another address, since one that answers may not be the member's.
func (p *quicPort) addressesOf(ctx context.Context, peer int, wait time.Duration) ([]netip.AddrPort, error) {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	found, err := resolve(ctx, p.host, p.cfg.Cluster.Members[peer].Address)
	p.mu.Lock()
	defer p.mu.Unlock()
	book := &p.books[peer]
	if err == nil {
		book.addresses = found
		p.admission.expect(peer, found...)
	}
	all := book.addresses
	first := book.calls % max(len(all), 1)
	book.calls++
	return slices.Concat(all[first:], all[:first])[:min(len(all), maxAddresses)], err
}

// routesTo prefers the main socket, whose address peers and firewalls know. But that cannot reach
// the other family, and a peer on another of this host's networks may have no way back to it.
func (p *quicPort) routesTo(to netip.AddrPort) []route {
	main, outgoing, local := route{p.main, to}, route{p.outgoing, to}, p.main.address()
	switch {
	case p.outgoing == nil:
		return []route{main}
	case local.Is4() != to.Addr().Is4():
		return []route{outgoing}
	}
	if source, ok := p.host.sourceFor(to); ok && source != local && source != to.Addr() && !source.IsLoopback() {
		return []route{main, outgoing}
	}
	return []route{main}
}

// race returns the first connection that a route gives, or else why each failed.
func race(ctx context.Context, routes []route, dial func(context.Context, route) (*quic.Conn, error)) (winner *quic.Conn, failures []string) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type outcome struct {
		route
		conn *quic.Conn
		err  error
	}
	outcomes := make(chan outcome)
	for i, r := range routes {
		go func() {
			o := outcome{route: r, err: context.Canceled}
			if sleep(ctx, time.Duration(i)*headStart) {
				o.conn, o.err = dial(ctx, r)
			}
			outcomes <- o
		}()
	}
	for range routes {
		switch o := <-outcomes; {
		case o.err != nil:
			failures = append(failures, fmt.Sprintf("%v: %v", o.to, explain(o.err)))
		case winner != nil:
			hangUp(o.conn, errSpare)
		default:
			winner = o.conn
			cancel()
		}
	}
	slices.Sort(failures)
	return winner, slices.Compact(failures)
}
