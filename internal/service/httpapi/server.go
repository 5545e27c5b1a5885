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
	"time"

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

// limits bounds what clients can make a node hold, and for how long.
type limits struct {
	// connections is the number that are served. As many as spareConnections more get
	// a 503, and the rest wait in the kernel's queue.
	connections, spareConnections int
	headerBytes                   int
	// bodyBytes bounds the bodies that are being read or wait for room in the pool.
	bodyBytes           int64
	blockReads, streams int64
	scrapes             int

	// header and request bound the reading of one, and idle the pause between two.
	header, request, idle time.Duration
	// write is how long a client may leave an answer unread.
	write time.Duration
	// quorum and room bound the waits before a refusal.
	quorum, room time.Duration
	// commit is how long a request waits for its receipts.
	commit time.Duration
	// heartbeat is the longest silence on a stream.
	heartbeat time.Duration
	// shutdown is how long open requests may take once the server stops.
	shutdown time.Duration
}

var defaultLimits = limits{
	connections: 2048, spareConnections: 64, headerBytes: 16 << 10,
	bodyBytes: 64 << 20, blockReads: 16, streams: 32, scrapes: 8,

	header: 10 * time.Second, request: 30 * time.Second, idle: time.Minute, write: 30 * time.Second,
	quorum: 5 * time.Second, room: 2 * time.Second, commit: 30 * time.Second,
	heartbeat: 2 * time.Second, shutdown: 2 * time.Second,
}

// maxBulkBody leaves room for the largest transaction in base64.
func maxBulkBody(maxTxSize int) int { return max(4<<20, 2*maxTxSize) }

// Limits of a block's preview.
const maxPreviewTxs, previewTxSize = 100, 200
