package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// Bounds on the requests that are open at once.
const (
	maxOpenRequests = 16
	// A retry repeats all that is open, whose keys the cluster must still remember. So
	// together they ask no more of its horizon than one large request does.
	maxOpenTxs = remote.MaxBulkTxs
	// The window of bytes grows while receipts come within promptAnswer, and else
	// shrinks: on a thin link, a long queue would outlast the node's wait for receipts.
	minWindow, maxWindow = 2 << 20, 8 << 20
	promptAnswer         = 2 * time.Second
)

// A pipeline commits requests in order, and keeps a node's pool fed. It sends a request once
// the node has said that it took the one before, or else has answered that.
//
// When the first fails, all go to the next node, again in order. Whichever of their copies
// commit, each comes behind a copy of all that precedes it, so the log has them in order.
// Only a refusal breaks that: the node may commit what is behind the request that it refuses. So
// a client that would try another node after a refusal, since Faulty is set, sends one at a time.
type pipeline struct {
	client *Client
	// feed.Txs is nil once it has ended, and refused says why if it ended early.
	feed    Feed
	refused error
	// rest is what is in no request yet.
	rest []dbft.Tx
	// queue has the requests without receipts, and tries their tries at node, as far as they are sent.
	queue []*request
	tries []*try
	node  int
	calls sync.WaitGroup

	// overlap is false if there is no use for the node's word that it took a request.
	overlap     bool
	requestSize load
	// maxBody bounds a request's JSON, once a proxy has refused one.
	maxBody int
	window  int
	// timeToAnswer is what one node has for the first request.
	timeToAnswer time.Duration
	// block is the last that confirmed a receipt.
	block *dbft.Block
}

// A try is one request at one node.
type try struct {
	began  time.Time
	cancel context.CancelFunc
	// taken is closed once pool is set, and done once outcomes or err are.
	taken, done chan struct{}
	pool        string
	outcomes    []remote.Outcome
	err         error
}

func (t *try) isTaken() bool {
	select {
	case <-t.taken:
		return true
	default:
		return false
	}
}

// commit commits some transactions and then a feed's. See SubmitFeed for its results.
func (c *Client) commit(ctx context.Context, txs []dbft.Tx, feed Feed) (open int, _ error) {
	p := &pipeline{client: c, feed: feed, node: int(c.preferred.Load()), overlap: feed.Txs != nil, requestSize: smallRequest, maxBody: math.MaxInt, window: minWindow}
	defer p.calls.Wait()
	for p.accept(txs, true); len(p.queue)+len(p.rest) > 0 || p.feed.Txs != nil; {
		if len(p.queue)+len(p.rest) == 0 {
			select {
			case txs, ok := <-p.feed.Txs:
				p.accept(txs, ok)
			case <-ctx.Done():
				return 0, ctx.Err()
			}
		} else if err := p.commitFirst(ctx); err != nil {
			return p.openAfter(err), err
		}
	}
	return 0, p.refused
}

func (p *pipeline) accept(txs []dbft.Tx, ok bool) {
	if p.refused = checkKeys(txs); ok && p.refused == nil {
		p.rest = txs
	} else {
		p.feed.Txs = nil
	}
}

// openAfter counts the transactions whose fate an error leaves open.
func (p *pipeline) openAfter(err error) (open int) {
	judged := isJudgement(err)
	for _, r := range p.queue {
		if r.sent && (!judged || p.queue[0].taken) {
			open += len(r.txs)
		}
	}
	return open
}

// commitFirst tries one node after another, until the first request has its receipts.
func (p *pipeline) commitFirst(call context.Context) error {
	c, ctx := p.client, call
	if p.feed.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(call, p.feed.Timeout)
		defer cancel()
	}
	failed, timeToConfirm := make(failures, len(c.nodes)), c.timeout
	p.timeToAnswer = c.timeout
	for pause := (backoff{}); ctx.Err() == nil; pause.wait(ctx) {
		for range c.nodes {
			receipts, err := p.awaitFirst(call, ctx)
			for p.adaptToProxy(err) {
				receipts, err = p.awaitFirst(call, ctx)
			}
			if err == nil {
				err = p.confirmFirst(ctx, timeToConfirm, receipts)
			} else if isJudgement(err) {
				err = cmp.Or(c.identify(ctx, p.node), err)
			}
			if err == nil {
				p.finishFirst(ctx, receipts)
				return nil
			}
			failed.note(ctx, p.node, err)
			p.moveOn()
			if err := c.verdict(failed); err != nil {
				return err
			}
		}
		timeToConfirm = longer(timeToConfirm)
		// Results, like blocks, can be large for their link.
		if p.feed.Results != nil && errors.Is(errors.Join(failed...), context.DeadlineExceeded) {
			p.timeToAnswer = longer(p.timeToAnswer)
		}
	}
	p.moveOn()
	return c.withHoldUp(ctx, failed.gaveUp(ctx))
}

// withHoldUp adds to a timeout what the preferred node is waiting for, if it says so at once.
func (c *Client) withHoldUp(ctx context.Context, err error) error {
	const patience = 200 * time.Millisecond
	if !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	node := c.nodes[c.preferred.Load()]
	status, _ := node.Status(ctx)
	if status.Waiting == "" && status.FirstHeight > 0 && status.Applied < status.Height {
		status.Waiting = fmt.Sprintf("its application has applied %d of %d blocks", status.Applied, status.Height)
	}
	if waiting := remote.Printable(status.Waiting); !strings.Contains(err.Error(), waiting) {
		return fmt.Errorf("%w; %s is held up: %s", err, node.URL, waiting)
	}
	return err
}

// awaitFirst waits for the node's answer to the first request, and meanwhile sends others,
// which live as long as the call. The node's time runs from here, so it omits their queueing.
func (p *pipeline) awaitFirst(call, ctx context.Context) ([]dbft.Receipt, error) {
	ctx, cancel := context.WithTimeout(ctx, p.timeToAnswer)
	defer cancel()
	for ctx.Err() == nil {
		var taken <-chan struct{}
		if n := len(p.tries); n > 0 && !p.tries[n-1].isTaken() {
			taken = p.tries[n-1].taken
		} else if p.sendNext(call) {
			continue
		}
		var more <-chan []dbft.Tx
		if len(p.rest) == 0 && len(p.tries) == len(p.queue) {
			more = p.feed.Txs
		}
		select {
		case <-taken:
		case txs, ok := <-more:
			p.accept(txs, ok)
		case <-p.tries[0].done:
			return remote.ReceiptsOf(p.tries[0].outcomes), p.tries[0].err
		case <-ctx.Done():
		}
	}
	return nil, fmt.Errorf("%s: %w", p.client.nodes[p.node].URL, ctx.Err())
}

// sendNext sends one more request, if there is one and it has room.
func (p *pipeline) sendNext(ctx context.Context) bool {
	n := len(p.tries)
	if n == len(p.queue) {
		if len(p.rest) == 0 {
			return false
		}
		p.makeRequest()
	}
	r, behind := p.queue[n], ""
	if n > 0 {
		var open load
		for _, earlier := range p.queue[:n] {
			open = load{open.txs + len(earlier.txs), open.bytes + earlier.bytes}
		}
		if n == maxOpenRequests || open.txs+len(r.txs) > maxOpenTxs || open.bytes >= p.window {
			return false
		}
		behind = p.tries[n-1].pool
	}
	if !r.sent {
		r.sent, r.after = true, p.client.confirmed.Load()
	}
	p.start(ctx, r, behind)
	return true
}

func (p *pipeline) makeRequest() {
	r := newRequest(p.rest, p.requestSize, p.maxBody)
	p.queue, p.rest = append(p.queue, r), p.rest[len(r.txs):]
	p.overlap = p.client.faulty == 0 && (p.overlap || len(p.rest) > 0)
}

func (p *pipeline) start(ctx context.Context, r *request, behind string) {
	ctx, cancel := context.WithCancel(ctx)
	t := &try{began: time.Now(), cancel: cancel, taken: make(chan struct{}), done: make(chan struct{})}
	node, order := p.client.nodes[p.node], remote.Order{Pool: behind, Results: p.feed.Results != nil}
	if p.overlap {
		order.Taken = func(pool string) {
			t.pool = pool
			close(t.taken)
		}
	}
	p.tries = append(p.tries, t)
	p.calls.Go(func() {
		defer close(t.done)
		defer cancel()
		t.outcomes, t.err = node.Execute(ctx, r.txs, order)
	})
}

func (p *pipeline) finishFirst(ctx context.Context, receipts []dbft.Receipt) {
	if p.feed.Results != nil {
		p.feed.Results(p.firstResults(ctx))
	}
	r, t := p.queue[0], p.tries[0]
	p.queue, p.tries = slices.Delete(p.queue, 0, 1), slices.Delete(p.tries, 0, 1)
	if time.Since(t.began) < promptAnswer {
		p.window = min(p.window+r.bytes, maxWindow)
	} else {
		p.window = max(p.window-r.bytes, minWindow)
	}
	if p.requestSize = smallRequest; !t.isTaken() {
		p.requestSize = largeRequest // the link idles after each, so let them be few
	}
	p.client.preferred.Store(int64(p.node))
	p.feed.Committed(receipts)
}

// moveOn gives up all tries, and turns to the next node.
func (p *pipeline) moveOn() {
	p.giveUpTries()
	p.node = (p.node + 1) % len(p.client.nodes)
}

func (p *pipeline) giveUpTries() {
	for i, t := range p.tries {
		t.cancel()
		p.queue[i].taken = p.queue[i].taken || t.isTaken()
	}
	p.tries, p.window = nil, minWindow
}
