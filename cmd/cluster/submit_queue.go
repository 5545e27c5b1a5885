package main

import (
	"context"

	"golang.org/x/sync/semaphore"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/schema"
)

// lineQueue gathers the next request's lines while the last request commits.
type lineQueue struct {
	lines chan []byte
	room  *semaphore.Weighted
}

const lineQueueBytes = 2 << 20

func queuedSize(line []byte) int64 { return int64(min(len(line), lineQueueBytes)) }

func readAhead(ctx context.Context, input *lineSource) *lineQueue {
	q := &lineQueue{make(chan []byte, schema.MaxBulkTxs-1), semaphore.NewWeighted(lineQueueBytes)}
	go func() {
		defer close(q.lines)
		for input.Scan() && q.room.Acquire(ctx, queuedSize(input.Bytes())) == nil {
			select {
			case q.lines <- input.Bytes():
			case <-ctx.Done():
			}
		}
	}()
	return q
}

// take waits for a line and returns all that are at hand, or none at the end of the input.
func (q *lineQueue) take(ctx context.Context) (txs []dbft.Tx, _ error) {
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case line, ok := <-q.lines:
		if !ok {
			return nil, ctx.Err()
		}
		txs = append(txs, dbft.Tx{Data: line})
	}
	for range len(q.lines) {
		txs = append(txs, dbft.Tx{Data: <-q.lines})
	}
	for _, tx := range txs {
		q.room.Release(queuedSize(tx.Data))
	}
	return txs, nil
}
