// Package client talks to a cluster's nodes over HTTP. It moves on to the next node when
// one fails, with idempotency keys so that nothing commits twice, and it can refuse to
// believe anything that fewer than t+1 nodes say.
package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync/atomic"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// The errors that calls wrap, beside dbft.ErrConfig, dbft.ErrTooLarge, dbft.ErrInvalid and dbft.ErrPruned.
var (
	// ErrFalseReceipt means that the log does not hold a transaction where its receipt says.
	ErrFalseReceipt = errors.New("false receipt")
	// ErrRefused means that the nodes refuse a request, and will again: for its token, say.
	// The application's refusal of a committed transaction is dbft.ErrAppRefused.
	ErrRefused = errors.New("refused")
)

// Node says how to reach one member's HTTP API.
type Node struct {
	// URL is such as "https://node.example.org:7400". A bare host:port means plain HTTP.
	URL string
	// Token is sent to this node alone.
	Token string
}

// Config describes a client. Only Nodes is required.
type Config struct {
	// Nodes should be different members. The client starts with the first, and stays with
	// one while it works.
	Nodes []Node
	// Faulty is how many of the Nodes may lie: (n−1)/3 for all that a cluster of n
	// tolerates. Every receipt, block and refusal then needs the word of Faulty+1 nodes.
	// It needs 2×Faulty+1 Nodes or more, and asks each for its status: those that say
	// they are the same member count as one. With 0, the client believes any one.
	//
	// Neither Faulty nor Nodes follows a change of members. A node does not count once it, or
	// Faulty+1 others, say that it has been removed. But nothing is signed, and one that lies about
	// its number counts among the Faulty: so list current members, and make a new client when they change.
	Faulty int
	// Timeout is how long one node may take over one request, once those before it have their
	// receipts: 10 s by default. A block or results that do not arrive in that time get longer.
	Timeout time.Duration
	// MaxBlockSize bounds the JSON of one block: 512 MiB by default.
	MaxBlockSize int
	// HTTPClient may be nil. Set it to trust a private certificate authority, and leave
	// its Timeout at 0, which would cut streams.
	HTTPClient *http.Client
}

// Client is safe for concurrent use. Its calls keep trying until their context ends, or
// the nodes refuse for good.
type Client struct {
	nodes   []*remote.Node
	faulty  int
	timeout time.Duration
	members members
	// own is the transport, unless that is the caller's.
	own *http.Transport

	// preferred is the node that last gave receipts.
	preferred atomic.Int64
	// confirmed is the greatest height that Faulty+1 nodes have agreed on.
	confirmed atomic.Uint64
	// failedRepeats counts them for each node.
	failedRepeats []atomic.Uint64
}

// New returns a client. It contacts no node yet.
func New(cfg Config) (*Client, error) {
	if cfg.Faulty < 0 || cfg.Timeout < 0 || cfg.MaxBlockSize < 0 {
		return nil, fmt.Errorf("%w: Faulty, Timeout and MaxBlockSize must not be negative", dbft.ErrConfig)
	}
	c := &Client{faulty: cfg.Faulty, timeout: cmp.Or(cfg.Timeout, 10*time.Second)}
	c.members = members{faulty: cfg.Faulty, surveying: make(chan struct{}, 1), said: make(map[int]testimony), former: make(map[int]bool)}
	if cfg.HTTPClient == nil {
		c.own = &http.Transport{Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: 64, IdleConnTimeout: 30 * time.Second}
		cfg.HTTPClient = &http.Client{Transport: c.own}
	}
	for _, given := range cfg.Nodes {
		node, err := remote.New(given.URL, given.Token, cfg.HTTPClient)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", dbft.ErrConfig, err)
		}
		if slices.ContainsFunc(c.nodes, func(other *remote.Node) bool { return other.URL == node.URL }) {
			return nil, fmt.Errorf("%w: %s is listed twice", dbft.ErrConfig, node.URL)
		}
		node.MaxBlockSize = cmp.Or(cfg.MaxBlockSize, node.MaxBlockSize)
		c.nodes = append(c.nodes, node)
	}
	if cfg.Faulty > 0 {
		c.nodes = withoutAliases(c.nodes)
	}
	if len(c.nodes) <= 2*cfg.Faulty {
		return nil, fmt.Errorf("%w: to outvote %d faulty nodes, a client needs %d or more, not %d; two URLs of the same member count as one",
			dbft.ErrConfig, cfg.Faulty, 2*cfg.Faulty+1, len(c.nodes))
	}
	c.failedRepeats = make([]atomic.Uint64, len(c.nodes))
	return c, nil
}

// Close drops idle connections, unless the HTTPClient is the caller's.
func (c *Client) Close() {
	if c.own != nil {
		c.own.CloseIdleConnections()
	}
}

// longer is the time for the next try to fetch blocks, which can be large for their link.
func longer(timeout time.Duration) time.Duration { return max(timeout, min(2*timeout, time.Hour)) }

// backoff spaces retries: from 10 ms up to a second, and at random, so that clients spread out.
type backoff struct{ last time.Duration }

// wait reports whether the context is still alive afterwards.
func (b *backoff) wait(ctx context.Context) bool {
	b.last = min(max(2*b.last, 10*time.Millisecond), time.Second)
	select {
	case <-ctx.Done():
		return false
	case <-time.After(b.last/2 + rand.N(b.last/2)):
		return true
	}
}

// failures holds each node's last error in one call.
type failures []error

// note keeps an error, unless it only says that the call is over.
func (f failures) note(ctx context.Context, node int, err error) {
	if ctx.Err() == nil {
		f[node] = err
	}
}

// verdict returns an error once no retry can help, and no liar can be the cause.
func (c *Client) verdict(f failures) error {
	// A correct node's judgement of a transaction is every correct node's.
	for _, judgement := range []error{dbft.ErrTooLarge, dbft.ErrInvalid} {
		if nodes, agreeing := f.matching(func(err error) bool { return errors.Is(err, judgement) }); c.outvote(nodes) {
			return agreeing[0]
		}
	}
	if err := c.checkMembers(); err != nil {
		return err
	}
	if _, lasting := f.matching(isLasting); len(f)-len(lasting) <= c.faulty {
		// A minority's judgement is reported as text, where errors.Is does not find it.
		return fmt.Errorf("%w: %s", ErrRefused, errors.Join(lasting...).Error())
	}
	return nil
}

func (f failures) matching(match func(error) bool) (nodes []int, found []error) {
	for node, err := range f {
		if match(err) {
			nodes, found = append(nodes, node), append(found, err)
		}
	}
	return nodes, found
}

// isJudgement reports whether a node has refused a transaction for what it is.
func isJudgement(err error) bool {
	return errors.Is(err, dbft.ErrInvalid) || errors.Is(err, dbft.ErrTooLarge)
}

// isLasting reports whether a node will answer the same request with the same error.
func isLasting(err error) bool {
	if unknown, ok := errors.AsType[unidentified](err); ok {
		return isLasting(unknown.cause) || errors.Is(unknown.cause, dbft.ErrNoBlock) // which is any 404
	}
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return true
	}
	refusal, ok := errors.AsType[*remote.Refusal](err)
	if !ok {
		return false
	}
	switch refusal.Status {
	case http.StatusNotFound, http.StatusRequestTimeout, http.StatusPreconditionFailed, http.StatusTooManyRequests:
		return false
	}
	return refusal.Status < http.StatusInternalServerError
}

// gaveUp is the error of a call whose context has ended, with what the nodes last said.
func (f failures) gaveUp(ctx context.Context) error {
	if last := errors.Join(f...); last != nil {
		return fmt.Errorf("%w; last errors:\n%s", ctx.Err(), last.Error())
	}
	return ctx.Err()
}
