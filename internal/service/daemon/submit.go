package daemon

import (
	"context"
	"sync"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/text"
)

// Submitted counts the transactions that committed, and has the receipt of the last.
type Submitted struct {
	Transactions int `json:"transactions"`
	remote.Receipt
	// Refused and NoResult count those that the application has refused, and whose result is unknown.
	Refused  int `json:"refused,omitempty"`
	NoResult int `json:"no_result,omitempty"`
	// Open is how many more may yet commit, after an error.
	Open int `json:"-"`
}

// SubmitSource reads files in batches of the largest request's size. It allows the longest line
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

// Submit commits an input's lines in order. It gives up when lines wait and none has committed for that long.
// each, unless nil, is given every outcome with its number, counted from 1.
func Submit(ctx context.Context, cluster *client.Client, input *text.Input, timeout time.Duration, progress func(committed int), each func(number int, outcome remote.Outcome)) (done Submitted, err error) {
	var reader sync.WaitGroup
	defer reader.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	txs := make(chan []dbft.Tx)
	reader.Go(func() { passLines(ctx, input, txs) })
	var results []dbft.Result
	feed := client.Feed{Txs: txs, Timeout: timeout, Committed: func(receipts []dbft.Receipt) {
		for i, result := range results {
			outcome := remote.NewOutcome(receipts[i], result)
			if outcome.Refused != "" {
				done.Refused++
			} else if outcome.NoResult != "" {
				done.NoResult++
			}
			each(done.Transactions+i+1, outcome)
		}
		done.Transactions, done.Receipt = done.Transactions+len(receipts), remote.Receipt(receipts[len(receipts)-1])
		progress(done.Transactions)
	}}
	if each != nil {
		feed.Results = func(latest []dbft.Result) { results = latest }
	}
	done.Open, err = cluster.SubmitFeed(ctx, feed)
	return done, err
}

// passLines closes the channel only at the input's end, so that a stop does not pass for that.
func passLines(ctx context.Context, input *text.Input, to chan<- []dbft.Tx) {
	for {
		lines, err := input.Next(ctx)
		if err != nil {
			return
		} else if len(lines) == 0 {
			close(to)
			return
		}
		txs := make([]dbft.Tx, len(lines))
		for i, line := range lines {
			txs[i].Data = line
		}
		select {
		case to <- txs:
		case <-ctx.Done():
			return
		}
	}
}
