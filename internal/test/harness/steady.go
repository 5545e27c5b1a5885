package harness

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dbft/dbft"
)

// Offer has each of some members take a share of a steady load, in transactions of 256 bytes,
// until stop is called. Each call's end is reported with when it was due, by one goroutine at a time.
func (c *Cluster) Offer(bytesPerS float64, members []int, committed func(due time.Time)) (stop func()) {
	const size, interval, maxOpen = 256, 10 * time.Millisecond, 10_000
	txs := make([]dbft.Tx, max(int(bytesPerS*interval.Seconds())/size/len(members), 1))
	for i := range txs {
		txs[i].Data = make([]byte, size)
	}
	gap := time.Duration(float64(len(txs)*size) / bytesPerS * float64(time.Second))
	ctx, cancel := context.WithCancel(c.t.Context())
	var mu sync.Mutex
	var calls errgroup.Group
	calls.SetLimit(maxOpen)
	calls.Go(func() error {
		for count, due := 0, time.Now(); ctx.Err() == nil; count, due = count+1, due.Add(gap) {
			time.Sleep(time.Until(due))
			node := c.Nodes[members[count%len(members)]]
			calls.Go(func() error {
				pending, err := node.Enqueue(c.t.Context(), txs...)
				if err == nil {
					_, err = pending.Wait(c.t.Context())
				}
				mu.Lock()
				defer mu.Unlock()
				committed(due)
				return err
			})
		}
		return nil
	})
	c.t.Cleanup(func() { _ = calls.Wait() }) // stop reports it
	return func() { cancel(); Must(c.t, calls.Wait()) }
}
