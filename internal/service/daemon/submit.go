package daemon

import (
	"context"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/text"
)

// Submitted counts the transactions that committed, and has the receipt of the last.
type Submitted struct {
	Transactions int `json:"transactions"`
	remote.Receipt
	// Open is how many more may yet commit, after an error.
	Open int `json:"-"`
}

// SubmitSource reads files in batches of one request each. It allows the longest line
// that any node claims to take, since the nodes refuse what is too large themselves.
func SubmitSource(files []string, reports []Report) text.Source {
	const largestPossible = 16 << 20
	source := text.Source{Files: files, MaxLine: 1, BatchLines: remote.MaxBulkTxs, BatchBytes: 2 << 20}
	for _, report := range reports {
		if report.Status != nil {
			source.MaxLine = min(max(source.MaxLine, report.MaxTxSize), largestPossible)
		}
	}
	return source
}

// A SubmitFunc commits transactions, as a client's SubmitAll does.
type SubmitFunc func(context.Context, ...dbft.Tx) ([]dbft.Receipt, error)

// Submit commits an input's lines, and gives each batch that long. It has one request
// open at a time, which keeps the lines in order on any node.
func Submit(ctx context.Context, submit SubmitFunc, input *text.Input, timeout time.Duration, progress func(committed int)) (done Submitted, _ error) {
	for {
		lines, err := input.Next(ctx)
		if err != nil || len(lines) == 0 {
			return done, err
		}
		txs := make([]dbft.Tx, len(lines))
		for i, line := range lines {
			txs[i].Data = line
		}
		attempt, cancel := context.WithTimeout(ctx, timeout)
		receipts, err := submit(attempt, txs...)
		cancel()
		done.Transactions, done.Open = done.Transactions+len(receipts), len(txs)-len(receipts)
		if err != nil {
			return done, err
		}
		done.Receipt = remote.Receipt(receipts[len(receipts)-1])
		progress(done.Transactions)
	}
}
