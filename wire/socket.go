package wire

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
)

// socketCheck is how often a socket is checked, and a dead one opened again.
const socketCheck = time.Second

// socket is a UDP port that is opened again if it dies.
type socket struct {
	bind    func(context.Context) (*listening, error)
	current atomic.Pointer[listening]
	dead    atomic.Bool // current is closed
}

// listening is a socket from its opening to its end.
type listening struct {
	host      host
	transport *quic.Transport
	listener  *quic.Listener
}

var (
	errSocketDead  = errors.New("this member's socket is dead")
	errAddressLost = errors.New("this host no longer has its address")
)

func openSocket(bind func(context.Context) (*listening, error)) (*socket, error) {
	l, err := bind(context.Background())
	if err != nil {
		return nil, err
	}
	s := &socket{bind: bind}
	s.current.Store(l)
	return s, nil
}

func (s *socket) address() netip.Addr { return s.current.Load().address() }

func (s *socket) dial(ctx context.Context, to net.Addr, config *quic.Config) (*quic.Conn, error) {
	if s.dead.Load() {
		return nil, errSocketDead
	}
	return s.current.Load().transport.Dial(ctx, to, clientTLS(), config)
}

// serve takes calls until ctx ends. If the socket dies, reopened gets the outcome of each attempt to replace it.
func (s *socket) serve(ctx context.Context, logger *slog.Logger, take func(*quic.Conn), reopened func(error)) {
	for {
		l := s.current.Load()
		cause := l.accept(ctx, take)
		if ctx.Err() != nil || s.dead.Swap(true) {
			return
		}
		logger.Warn("the socket for peers has failed: opening it again", slog.Any("address", l.transport.Conn.LocalAddr()), slog.Any("cause", cause))
		_ = l.close() // it has failed already
		for pause := minSession; s.dead.Load(); pause = socketCheck {
			if !sleep(ctx, pause) {
				return
			}
			fresh, err := s.bind(ctx)
			if err == nil {
				s.current.Store(fresh)
				s.dead.Store(false)
			}
			reopened(err)
		}
	}
}

func (s *socket) close() error {
	if s.dead.Swap(true) {
		return nil
	}
	return s.current.Load().close()
}

func (l *listening) address() netip.Addr { return addressOf(l.transport.Conn.LocalAddr()).Addr() }

// accept takes calls until ctx ends or the socket fails. A socket outlives its address, and
// may go on sending from it. One from another network namespace has none that shows here.
func (l *listening) accept(ctx context.Context, take func(*quic.Conn)) error {
	address := l.address()
	canLose := !address.IsLoopback() && !address.IsUnspecified() && !l.host.lacks(address)
	for {
		briefly, cancel := context.WithTimeout(ctx, socketCheck)
		c, err := l.listener.Accept(briefly)
		cancel()
		switch {
		case err == nil:
			take(c)
		case !errors.Is(err, context.DeadlineExceeded):
		case canLose && l.host.lacks(address):
			err = errAddressLost
		default:
			err = checkSocket(l.transport.Conn)
		}
		if err != nil {
			return err
		}
	}
}

func (l *listening) close() error { return errors.Join(l.transport.Close(), l.transport.Conn.Close()) }
