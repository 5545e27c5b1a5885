package httpapi

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/dbft/dbft"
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
	var accepted sync.Map // *connection by net.Conn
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
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			c := a.accept(conn)
			accepted.Store(conn, c)
			a.meter.connections.Inc()
			return context.WithValue(ctx, connectionKey{}, c)
		},
		ConnState: func(conn net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				c, _ := accepted.LoadAndDelete(conn)
				a.connections.remove(c.(*connection))
				a.meter.connections.Dec()
			}
		},
	}
}

// accept makes room for a connection, at the cost of an idle or slow one. Meanwhile the
// server accepts no other, so the rest wait in the kernel's queue and hold no file.
func (a *API) accept(conn net.Conn) *connection {
	for a.connections.len() >= a.maxConnections() && a.closing.Err() == nil {
		if !a.connections.cutSlowest(a.limits.grace) {
			time.Sleep(5 * time.Millisecond)
		}
	}
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	c := &connection{socket: conn}
	c.awaitRequest()
	a.connections.add(c)
	return c
}

// maxConnections leaves the node the files that it needs: for its store, for each block that is
// being read, and for looking up its members' names. The system's limit can change at any time.
func (a *API) maxConnections() int {
	const own = 64
	files := a.limits.openFiles()
	return min(a.limits.connections, max(files-own-2*min(len(a.cfg.Names), dbft.MaxMembers), files/4, 2))
}

// checkRoom keeps an eighth of the connections clear of requests that may take long, so
// that probes get an answer, and other clients a refusal.
func (a *API) checkRoom(answer http.Header) error {
	if limit := a.maxConnections() * 7 / 8; a.connections.atWorkOver(limit) {
		answer.Set("Connection", "close")
		return refuse(http.StatusServiceUnavailable, "the node serves %d requests already, which is all that its connections, its limit on open files or its memory allow; try again", limit)
	}
	return nil
}
