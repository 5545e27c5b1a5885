package httpapi

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"

	"golang.org/x/net/netutil"
)

// ErrNeedsToken means that an API would be open to other machines without a token.
var ErrNeedsToken = errors.New("needs a token")

// CheckAddress refuses to serve a host:port other than loopback without a token.
func CheckAddress(address, token string) error {
	host, _, err := net.SplitHostPort(address)
	if err == nil && token == "" && !IsLoopback(host) {
		return fmt.Errorf("HTTP on %s, which other machines can reach, %w", address, ErrNeedsToken)
	}
	return err
}

// Serve answers on a listener, with TLS if it is given a certificate, until the context
// ends. Then it gives open requests a moment, and closes the listener and all connections.
func (a *API) Serve(ctx context.Context, listener net.Listener, certificate *tls.Certificate) error {
	if err := CheckAddress(listener.Addr().String(), a.cfg.Token); err != nil {
		return errors.Join(err, listener.Close())
	}
	listener = netutil.LimitListener(listener, a.limits.connections+a.limits.spareConnections)
	if certificate != nil {
		// Without HTTP/2, the limit on connections is one on requests too.
		listener = tls.NewListener(listener, &tls.Config{Certificates: []tls.Certificate{*certificate}, NextProtos: []string{"http/1.1"}})
	}
	requests, cancelRequests := context.WithCancel(context.WithoutCancel(ctx))
	defer cancelRequests()
	server := a.newServer(requests)
	defer server.Close()

	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}

	// First wait for receipts, and then for the answers that say there is none.
	a.startClose()
	for range 2 {
		grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), a.limits.shutdown)
		_ = server.Shutdown(grace) // Close ends what is left
		cancel()
		cancelRequests()
	}
	return nil
}

func (a *API) newServer(requests context.Context) *http.Server {
	var open atomic.Int64
	return &http.Server{
		Handler:           a,
		MaxHeaderBytes:    a.limits.headerBytes,
		ReadHeaderTimeout: a.limits.header,
		ReadTimeout:       a.limits.request,
		WriteTimeout:      a.limits.write, // each write of an answer extends it
		IdleTimeout:       a.limits.idle,
		// Anyone can cause these messages, such as a failed TLS handshake.
		ErrorLog:    slog.NewLogLogger(a.cfg.Logger.Handler(), slog.LevelDebug),
		BaseContext: func(net.Listener) context.Context { return requests },
		ConnContext: func(ctx context.Context, _ net.Conn) context.Context {
			a.meter.connections.Inc()
			return context.WithValue(ctx, spareKey{}, open.Add(1) > int64(a.limits.connections))
		},
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				open.Add(-1)
				a.meter.connections.Dec()
			}
		},
	}
}

type spareKey struct{}

// isSpareConnection reports whether a connection was accepted only to be refused.
func isSpareConnection(ctx context.Context) bool {
	spare, _ := ctx.Value(spareKey{}).(bool)
	return spare
}
