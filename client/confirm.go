package client

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// confirmFirst checks the receipts of the first request, unless the client believes any node.
func (p *pipeline) confirmFirst(ctx context.Context, timeout time.Duration, receipts []dbft.Receipt) error {
	if p.client.faulty == 0 {
		return nil
	}
	// A receipt for a height that never comes ends here too.
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	err := p.confirmAll(limited, p.queue[0], receipts)
	if err == nil || errors.Is(err, dbft.ErrPruned) && p.othersGive(ctx, receipts) {
		return nil
	}
	return fmt.Errorf("%s: its receipt is not confirmed: %w", p.client.nodes[p.node].URL, err)
}

// othersGive reports whether Faulty+1 nodes answer the first request with these receipts. Keys outlast blocks.
func (p *pipeline) othersGive(ctx context.Context, receipts []dbft.Receipt) bool {
	for answers := range p.repeatFirst(ctx) {
		var nodes []int
		for node, outcomes := range answers {
			if slices.Equal(remote.ReceiptsOf(outcomes), receipts) {
				nodes = append(nodes, node)
			}
		}
		if p.client.outvote(nodes) {
			return true
		}
	}
	return false
}

func (p *pipeline) confirmAll(ctx context.Context, r *request, receipts []dbft.Receipt) (err error) {
	taken := make(map[dbft.Receipt]bool)
	for i, receipt := range receipts {
		if r.fresh[i] {
			if receipt.Height <= r.after || taken[receipt] {
				return fmt.Errorf("%w: it names a place that was taken before", ErrFalseReceipt)
			}
			taken[receipt] = true
		}
		if p.block == nil || p.block.Height != receipt.Height {
			if p.block, err = p.client.blockOf(ctx, receipt); err != nil {
				return err
			}
		}
		if err := checkReceipt(p.block, r.txs[i].Data, receipt); err != nil {
			return err
		}
	}
	return nil
}

// Confirm checks a receipt from elsewhere against the block on which Faulty+1 nodes agree,
// and fails with ErrFalseReceipt unless the transaction is there. It waits for a height
// that is yet to come, so give it a deadline. For one that is pruned it fails as Block does.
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
