package client

import (
	"bytes"
	"context"
	"fmt"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// Execute commits a transaction, which may have a key, and returns its receipt and its result's data.
// With dbft.ErrAppRefused or dbft.ErrNoResult it has committed, and the receipt is set. See ExecuteAll.
func (c *Client) Execute(ctx context.Context, tx dbft.Tx) (dbft.Receipt, []byte, error) {
	receipts, results, err := c.ExecuteAll(ctx, tx)
	if err != nil {
		return dbft.Receipt{}, nil, err
	}
	return receipts[0], results[0].Data, results[0].Err
}

// ExecuteAll is SubmitAll with a result for each receipt. They are empty unless the nodes' App is a
// [dbft.Executor]. A refusal matches dbft.ErrAppRefused, and has the application's reason as text.
//
// Blocks do not hold results. So with Faulty set, the client repeats each request, with its keys, at
// more nodes. A result that fewer than Faulty+1 of them give is dbft.ErrNoResult.
func (c *Client) ExecuteAll(ctx context.Context, txs ...dbft.Tx) (receipts []dbft.Receipt, results []dbft.Result, err error) {
	_, err = c.commit(ctx, txs, Feed{
		Committed: func(more []dbft.Receipt) { receipts = append(receipts, more...) },
		Results:   func(more []dbft.Result) { results = append(results, more...) },
	})
	return receipts, results, err
}

// firstResults returns the results of the first request, whose receipts are confirmed.
func (p *pipeline) firstResults(ctx context.Context) (results []dbft.Result) {
	for answers := range p.repeatFirst(ctx) {
		var all bool
		if results, all = p.client.agreedResults(p.tries[0].outcomes, answers); all {
			break
		}
	}
	return results
}

// agreedResults returns, for each confirmed receipt, the result that Faulty+1 nodes give with it.
func (c *Client) agreedResults(confirmed []remote.Outcome, answers map[int][]remote.Outcome) (results []dbft.Result, all bool) {
	unconfirmed := fmt.Errorf("%w: fewer than %d nodes give the same", dbft.ErrNoResult, c.faulty+1)
	results, all = make([]dbft.Result, len(confirmed)), true
	for i := range confirmed {
		if c.faulty == 0 {
			results[i] = confirmed[i].ToResult()
		} else if agreed := c.agreedOutcome(i, confirmed[i].Receipt, answers); agreed != nil {
			results[i] = agreed.ToResult()
		} else {
			results[i].Err, all = unconfirmed, false
		}
	}
	return results, all
}

func (c *Client) agreedOutcome(i int, receipt remote.Receipt, answers map[int][]remote.Outcome) *remote.Outcome {
	for _, candidate := range answers {
		var nodes []int
		for node, answer := range answers {
			if a, b := &answer[i], &candidate[i]; a.Receipt == receipt && a.NoResult+b.NoResult == "" && a.Refused == b.Refused && bytes.Equal(a.Result, b.Result) {
				nodes = append(nodes, node)
			}
		}
		if c.outvote(nodes) {
			return &candidate[i]
		}
	}
	return nil
}
