package test

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dbft/dbft"
)

// load is what one client keeps in flight: so many calls, of so many transactions.
type load struct {
	calls, txs, size int
	// total is the number of transactions after which it stops, unless that is 0.
	total int
}

var (
	lightLoad = load{calls: 1, txs: 1, size: 32}
	fullLoad  = load{calls: 16, txs: 256, size: 256}
)

// client submits to one member without a pause. A correct member has one load at a time.
type client struct {
	stopping, stopped   atomic.Bool
	submitted, receipts atomic.Uint64
	worst               atomic.Int64 // the longest time from a call to its receipts
}

// submit starts the clients of some members.
func (c *cluster) submit(l load, members ...int) {
	for _, member := range members {
		c.submitVia(c.Nodes[member], member, l)
	}
}

func (c *cluster) submitVia(node *dbft.Node, member int, l load) {
	ctx, cl, correct := c.t.Context(), &c.clients[member], member >= c.Faulty
	cl.stopping.Store(false)
	cl.stopped.Store(false)
	c.running.Go(func() {
		defer cl.stopped.Store(true)
		if err := cl.run(ctx, node, member, l); err != nil && correct && ctx.Err() == nil && !errors.Is(err, dbft.ErrRemoved) {
			c.t.Errorf("the client of node %d: %v", member, err)
		}
	})
}

func (cl *client) run(ctx context.Context, node *dbft.Node, member int, l load) error {
	type call struct {
		*dbft.Pending
		at time.Time
	}
	var open []call
	left := cmp.Or(l.total, math.MaxInt)
	for txs := make([]dbft.Tx, l.txs); ; open = open[1:] {
		for ; len(open) < l.calls && left > 0 && !cl.stopping.Load(); left -= l.txs {
			for i := range txs {
				txs[i].Data = makeTx(member, cl.submitted.Add(1)-1, l.size)
			}
			at := time.Now()
			pending, err := node.Enqueue(ctx, txs...)
			if errors.Is(err, dbft.ErrRemoved) { // the open calls may still have receipts
				left = 0
				break
			} else if err != nil {
				return err
			}
			open = append(open, call{pending, at})
		}
		if len(open) == 0 {
			return nil
		}
		if _, err := open[0].Wait(ctx); err != nil {
			return err
		}
		cl.receipts.Add(uint64(l.txs))
		cl.worst.Store(max(cl.worst.Load(), int64(time.Since(open[0].at))))
	}
}

// settled is how many of a member's transactions all correct nodes have applied.
func (c *cluster) settled(member int) uint64 {
	least := uint64(math.MaxUint64)
	for _, i := range c.correct() {
		least = min(least, c.order.applied[i][member].Load())
	}
	return least
}

// awaitCommits waits until every correct node has applied so many more transactions of each member.
func (c *cluster) awaitCommits(more uint64, members ...int) {
	c.t.Helper()
	targets := make(map[int]uint64)
	for _, member := range members {
		targets[member] = c.settled(member) + more
	}
	for member, target := range targets {
		c.Await(fmt.Sprintf("member %d's transactions commit", member), func() bool { return c.settled(member) >= target })
	}
}

// finish stops the members' clients, and returns how many transactions they have
// submitted, once every correct node has applied them all.
func (c *cluster) finish(members ...int) (total uint64) {
	c.t.Helper()
	for _, member := range members {
		c.clients[member].stopping.Store(true)
	}
	for _, member := range members {
		cl := &c.clients[member]
		c.Await(fmt.Sprintf("member %d's last transactions commit", member), func() bool {
			return cl.stopped.Load() && c.settled(member) == cl.submitted.Load()
		})
		total += cl.submitted.Load()
	}
	return total
}

// A transaction starts with the member that took it, and its number there.
const txHeader = 1 + 8

func makeTx(member int, number uint64, size int) []byte {
	tx := make([]byte, max(size, txHeader))
	tx[0] = byte(member)
	binary.BigEndian.PutUint64(tx[1:], number)
	return tx
}

// order checks that each node applies each correct member's transactions once and in
// order. It keeps none of them, so it adds nothing to the heap that some tests weigh.
type order struct {
	faulty int
	// applied counts, for each node, the transactions of each member.
	applied [][]atomic.Uint64
}

func newOrder(n, faulty int) *order {
	o := &order{faulty: faulty}
	for range n {
		o.applied = append(o.applied, make([]atomic.Uint64, n))
	}
	return o
}

func (o *order) apply(node int, b *dbft.Block) error {
	for _, tx := range b.Txs {
		if len(tx) < txHeader || int(tx[0]) >= len(o.applied) {
			return fmt.Errorf("block %d has a transaction that nobody submitted: %.20x", b.Height, tx)
		}
		member, number := int(tx[0]), binary.BigEndian.Uint64(tx[1:])
		if want := o.applied[node][member].Add(1) - 1; member >= o.faulty && number != want {
			return fmt.Errorf("block %d has member %d's transaction %d in place of %d", b.Height, member, number, want)
		}
	}
	return nil
}

func TestCheckOfOrderCanFail(t *testing.T) {
	for name, second := range map[string][]byte{"twice": makeTx(1, 0, 0), "left out": makeTx(1, 2, 0), "made up": makeTx(4, 0, 0)} {
		o := newOrder(4, 1)
		must(t, o.apply(2, &dbft.Block{Txs: [][]byte{makeTx(1, 0, 0)}}))
		if o.apply(2, &dbft.Block{Txs: [][]byte{second}}) == nil {
			t.Errorf("a transaction %s passes", name)
		}
	}
}
