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

// headStart is how long a route is tried alone before the next joins in.
const headStart = 250 * time.Millisecond

// route is one way to a peer.
type route struct {
	from *socket
	to   netip.AddrPort
}

func (p *quicPort) dial(ctx context.Context, peer int, wait time.Duration) (*conn, error) {
	book := p.bookOf(peer)
	if book == nil {
		return nil, errUnlisted
	}
	socketErr := p.openOutgoingFor(book.listed)
	addresses, lookUpErr := p.addressesIn(ctx, book, wait)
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
	case socketErr != nil:
		failures = slices.Insert(failures, 0, socketErr.Error())
	}
	return nil, errors.New(strings.Join(failures, "; "))
}

func (*quicPort) lag() time.Duration {
	began := time.Now()
	runtime.Gosched()
	return time.Since(began)
}

// routesTo prefers the main socket, whose address peers and firewalls know. But that cannot reach
// the other family, and a peer on another of this host's networks may have no way back to it.
func (p *quicPort) routesTo(to netip.AddrPort) []route {
	main, outgoing, local := route{p.main, to}, route{p.outgoing.Load(), to}, p.main.address()
	switch {
	case outgoing.from == nil:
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
