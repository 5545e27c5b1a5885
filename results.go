package dbft

import (
	"bytes"
	"context"

	"github.com/dbft/dbft/internal/node/results"
)

// Executor is an [App] that tells submitters what their transactions did.
type Executor interface {
	App
	// Results returns one for each of the Txs of the block that Apply has just had. It is not called
	// for an empty block. The node copies the slice and the bytes, so they may be reused; it keeps the
	// errors. Give the same results at every member, since a retry may ask any.
	//
	// After a panic, or a wrong number of results, the block's submitters get ErrNoResult.
	// That is logged, and counted in Status.Panics.
	Results() []Result
}

// Result is what a committed transaction did.
//
// A node keeps the results of keyed transactions for retries, in memory: those of up to 128 bytes
// for as long as their keys, and of the larger ones the latest 32 MiB and, of n members, the latest
// 32/n MiB that came through each. After a restart it has those of the blocks that it applies again.
// Up to 256 MiB of the larger ones can be on their way to its submitters at once.
type Result struct {
	Data []byte
	// Err, from an Executor, refuses the transaction, which stays in the log. A submitter gets an
	// error that matches ErrAppRefused and that errors.Unwrap turns into the Executor's, or ErrNoResult.
	Err error
}

// Execute commits a transaction, which may have a key, and returns its receipt and its result's Data.
// That is nil unless the App is an [Executor]. With ErrAppRefused or ErrNoResult, the transaction
// has committed and the receipt is set. Other errors are those of [Node.Submit].
func (n *Node) Execute(ctx context.Context, tx Tx) (Receipt, []byte, error) {
	p, err := n.commit(ctx, tx)
	if err != nil {
		return Receipt{}, nil, err
	}
	result := p.listResults(bytes.Clone)[0]
	return p.receipts()[0], result.Data, result.Err
}

// Results returns one for each transaction, once all have committed. They are empty unless the
// App is an [Executor]. Repeats of a keyed transaction share one copy of its Data. It fails as Wait does.
func (p *Pending) Results(ctx context.Context) ([]Result, error) {
	if err := p.await(ctx); err != nil {
		return nil, err
	}
	return p.listResults(results.Copier(ctx)), nil
}

func (p *Pending) listResults(clone func([]byte) []byte) []Result {
	list := make([]Result, len(p.submission.Positions))
	copies := make(map[*byte][]byte) // by their originals, since one large result may be repeated by the thousand
	for i, r := range *p.results {
		if list[i].Err = r.Err; len(r.Data) > 0 {
			if copies[&r.Data[0]] == nil {
				copies[&r.Data[0]] = clone(r.Data)
			}
			list[i].Data = copies[&r.Data[0]]
		}
	}
	return list
}
