package client

import (
	"context"
	"time"

	"github.com/dbft/dbft"
)

// Submit commits one transaction. See SubmitAll, and Execute for the result.
func (c *Client) Submit(ctx context.Context, tx []byte) (dbft.Receipt, error) {
	receipts, err := c.SubmitAll(ctx, dbft.Tx{Data: tx})
	if err != nil {
		return dbft.Receipt{}, err
	}
	return receipts[0], nil
}

// SubmitAll commits transactions in order, in as many requests as they need, and returns
// their receipts. One without a Key gets a random one, so that it commits once however
// many nodes are tried, within the horizon that [dbft.Tx] states. A faulty node can commit
// those that it holds at once, 10,000 at most, in another order, which the receipts then show.
//
// With an error come the receipts so far. Later transactions may commit all the same: to
// retry after that, give them keys of your own, which must be UTF-8.
func (c *Client) SubmitAll(ctx context.Context, txs ...dbft.Tx) ([]dbft.Receipt, error) {
	receipts := make([]dbft.Receipt, 0, len(txs))
	_, err := c.commit(ctx, txs, Feed{Committed: func(more []dbft.Receipt) { receipts = append(receipts, more...) }})
	return receipts, err
}

// Feed is a source of transactions for SubmitFeed.
type Feed struct {
	// Txs gives the transactions, any number at a time, until it is closed.
	Txs <-chan []dbft.Tx
	// Committed, unless nil, is given their receipts, in order.
	Committed func([]dbft.Receipt)
	// Results, unless nil, is given their results, each time just before Committed. See ExecuteAll.
	Results func([]dbft.Result)
	// Timeout, unless 0, ends the call with context.DeadlineExceeded when transactions
	// wait and none has got its receipt for that long.
	Timeout time.Duration
}

// SubmitFeed is SubmitAll for transactions that come over time, or do not fit in memory.
// It keeps the node busy, where calls of SubmitAll in turn would leave it idle in between.
//
// With an error, open says how many transactions after the last receipt may commit all the same.
func (c *Client) SubmitFeed(ctx context.Context, feed Feed) (open int, err error) {
	if feed.Committed == nil {
		feed.Committed = func([]dbft.Receipt) {}
	}
	return c.commit(ctx, nil, feed)
}
