package hostiletest

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/dbft/dbft"
)

// load is what one client keeps in flight: so many calls, of so many transactions.
type load struct{ calls, txs, size int }

var (
	lightLoad = load{calls: 1, txs: 1, size: 32}
	fullLoad  = load{calls: 16, txs: 256, size: 256}
)

// client submits to one node without a pause.
type client struct {
	member    int
	stopping  atomic.Bool
	stopped   atomic.Bool
	submitted atomic.Uint64
	worst     atomic.Int64 // the longest time from a call to its receipts
}

type call struct {
	*dbft.Pending
	at time.Time
}

// submit starts a client of a member. A correct member has one at a time.
func (c *cluster) submit(member int, node *dbft.Node, l load) *client {
	cl := &client{member: member}
	if member >= c.faults {
		cl.submitted.Store(c.ledger.settled(member))
	}
	c.workers.Go(func() {
		defer cl.stopped.Store(true)
		if err := cl.run(c, node, l); err != nil && member >= c.faults {
			c.fail(fmt.Errorf("the client of node %d: %w", member, err))
		}
	})
	return cl
}

func (cl *client) run(c *cluster, node *dbft.Node, l load) error {
	var open []call
	for txs := make([]dbft.Tx, l.txs); ; open = open[1:] {
		for len(open) < l.calls && !cl.stopping.Load() {
			for i := range txs {
				txs[i].Data = makeTx(cl.member, cl.submitted.Add(1)-1, l.size)
			}
			at := time.Now()
			pending, err := node.Enqueue(c.ctx, txs...)
			if err != nil {
				return err
			}
			open = append(open, call{pending, at})
		}
		if len(open) == 0 {
			return nil
		}
		if _, err := open[0].Wait(c.ctx); err != nil {
			return err
		}
		cl.worst.Store(max(cl.worst.Load(), int64(time.Since(open[0].at))))
	}
}

// submitTo starts a client for each member from first up to but not including end.
func (c *cluster) submitTo(first, end int, l load) (clients []*client) {
	for member := first; member < end; member++ {
		clients = append(clients, c.submit(member, c.Nodes[member], l))
	}
	return clients
}

// awaitCommits waits until every correct node has applied so many more transactions of each client.
func (c *cluster) awaitCommits(clients []*client, more uint64) {
	c.tb.Helper()
	var targets []uint64
	for _, cl := range clients {
		targets = append(targets, c.ledger.settled(cl.member)+more)
	}
	for i, cl := range clients {
		c.await(fmt.Sprintf("member %d's transactions", cl.member), func() bool { return c.ledger.settled(cl.member) >= targets[i] })
	}
}

// finish stops the clients, and returns how many transactions they submitted once
// every correct node has applied them all.
func (c *cluster) finish(clients []*client) (total uint64) {
	c.tb.Helper()
	for _, cl := range clients {
		cl.stopping.Store(true)
	}
	for _, cl := range clients {
		c.await(fmt.Sprintf("member %d's last transactions", cl.member), func() bool {
			return cl.stopped.Load() && c.ledger.settled(cl.member) == cl.submitted.Load()
		})
		total += cl.submitted.Load()
	}
	return total
}
