package client

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"strconv"
	"unicode/utf8"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// A request of this size fits the smallest limit on bodies, even if its keys need escapes.
const maxRequestBytes = 2 << 20

// Submit commits one transaction. See SubmitAll.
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
// those of one request in another order, which the receipts then show.
//
// With an error come the receipts so far. Later transactions may commit all the same: to
// retry after that, give them keys of your own, which must be UTF-8.
func (c *Client) SubmitAll(ctx context.Context, txs ...dbft.Tx) ([]dbft.Receipt, error) {
	for i, tx := range txs {
		if !utf8.ValidString(tx.Key) {
			return nil, fmt.Errorf("txs[%d]: a key that is not UTF-8 is %w", i, dbft.ErrInvalid)
		}
	}
	receipts := make([]dbft.Receipt, 0, len(txs))
	for len(receipts) < len(txs) {
		more, err := c.commit(ctx, c.newRequest(txs[len(receipts):]))
		if err != nil {
			return receipts, err
		}
		receipts = append(receipts, more...)
	}
	return receipts, nil
}

// request is one bulk request, the same at each try.
type request struct {
	txs []remote.Tx
	// fresh marks the transactions whose keys are new. Each needs a place of its own above
	// the height after: a liar cannot pass an old, equal transaction off as one of them.
	fresh []bool
	after uint64
}

// newRequest takes as many of the transactions as fit.
func (c *Client) newRequest(txs []dbft.Tx) *request {
	r := &request{after: c.confirmed.Load()}
	prefix, size := rand.Text()[:20], 0
	for i, tx := range txs {
		if size += len(tx.Data) + 4*len(tx.Key); i > 0 && (size > maxRequestBytes || i == remote.MaxBulkTxs) {
			break
		}
		r.fresh = append(r.fresh, tx.Key == "")
		if tx.Key == "" {
			tx.Key = prefix + strconv.Itoa(i)
		}
		r.txs = append(r.txs, remote.Tx(tx))
	}
	return r
}

// commit tries one node after another.
func (c *Client) commit(ctx context.Context, r *request) ([]dbft.Receipt, error) {
	failed, first := make(failures, len(c.nodes)), int(c.preferred.Load())
	for pause := (backoff{}); ctx.Err() == nil; pause.wait(ctx) {
		for i := range c.nodes {
			node := (first + i) % len(c.nodes)
			receipts, err := c.try(ctx, c.nodes[node], r)
			if err == nil {
				c.preferred.Store(int64(node))
				return receipts, nil
			}
			failed.note(ctx, node, err)
			if err := failed.verdict(c.faulty); err != nil {
				return nil, err
			}
		}
	}
	return nil, failed.gaveUp(ctx)
}

func (c *Client) try(ctx context.Context, node *remote.Node, r *request) ([]dbft.Receipt, error) {
	attempt, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	answer, err := node.Submit(attempt, r.txs)
	if err != nil {
		return nil, err
	}
	receipts := make([]dbft.Receipt, len(answer))
	for i, receipt := range answer {
		receipts[i] = dbft.Receipt(receipt)
	}
	if c.faulty == 0 {
		return receipts, nil
	}
	// A receipt for a height that never comes ends here too.
	check, cancel := context.WithTimeout(ctx, c.timeout)
	defer cancel()
	if err := c.confirmAll(check, r, receipts); err != nil {
		return nil, fmt.Errorf("%s: its receipt is not confirmed: %w", node.URL, err)
	}
	return receipts, nil
}

func (c *Client) confirmAll(ctx context.Context, r *request, receipts []dbft.Receipt) (err error) {
	var block *dbft.Block
	taken := make(map[dbft.Receipt]bool)
	for i, receipt := range receipts {
		if r.fresh[i] {
			if receipt.Height <= r.after || taken[receipt] {
				return fmt.Errorf("%w: it names a place that was taken before", ErrFalseReceipt)
			}
			taken[receipt] = true
		}
		if block == nil || block.Height != receipt.Height {
			if block, err = c.blockOf(ctx, receipt); err != nil {
				return err
			}
		}
		if err := checkReceipt(block, r.txs[i].Data, receipt); err != nil {
			return err
		}
	}
	return nil
}

// Confirm checks a receipt from elsewhere against the block on which Faulty+1 nodes agree,
// and fails with ErrFalseReceipt unless the transaction is there. It waits for a height
// that is yet to come, so give it a deadline.
//
// Blocks do not show keys, so an equal transaction in the log satisfies it. Where that
// matters, make each transaction unique.
func (c *Client) Confirm(ctx context.Context, tx []byte, receipt dbft.Receipt) error {
	block, err := c.blockOf(ctx, receipt)
	if err != nil {
		return err
	}
	return checkReceipt(block, tx, receipt)
}

func (c *Client) blockOf(ctx context.Context, receipt dbft.Receipt) (*dbft.Block, error) {
	if receipt.Height == 0 {
		return nil, fmt.Errorf("%w: there is no height 0", ErrFalseReceipt)
	}
	return c.Block(ctx, receipt.Height)
}

func checkReceipt(block *dbft.Block, tx []byte, receipt dbft.Receipt) error {
	if block.Hash != receipt.BlockHash {
		return fmt.Errorf("%w: block %d has the hash %v, not %v", ErrFalseReceipt, block.Height, block.Hash, receipt.BlockHash)
	}
	if receipt.Index < 0 || receipt.Index >= len(block.Txs) || !bytes.Equal(block.Txs[receipt.Index], tx) {
		return fmt.Errorf("%w: block %d does not have this transaction at index %d", ErrFalseReceipt, block.Height, receipt.Index)
	}
	return nil
}
