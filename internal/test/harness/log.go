package harness

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/audit"
	"github.com/dbft/dbft/internal/node/store"
)

// Entry is a transaction in a log, and its place.
type Entry struct {
	dbft.Receipt
	Tx string
}

// Log is the transactions of a chain, in order.
type Log []Entry

// Log returns what a member has committed, once that is a block or more, with at least
// count transactions.
func (c *Cluster) Log(i, count int) (log Log) {
	c.t.Helper()
	for b, err := range c.Nodes[i].Blocks(Patient(c.t), 1) {
		Must(c.t, err)
		if log = log.add(b.Height, b.Hash, b.Txs); len(log) >= count && b.Height >= c.Nodes[i].Status().Height {
			break
		}
	}
	return log
}

// ReadLogs checks data folders as `cluster verify` does, and returns what they keep.
func ReadLogs(t testing.TB, dirs ...string) []Log {
	t.Helper()
	var chain audit.Chain
	logs := make([]Log, len(dirs))
	for i, dir := range dirs {
		r, err := store.OpenReader(dir)
		Must(t, err)
		Must(t, r.Check())
		found, err := r.Verify(context.WithoutCancel(t.Context())) // which has ended in a Cleanup
		Must(t, errors.Join(err, found.BadSnapshots, found.CheckBase()))
		chain.Resume(i, r.First()-1)
		for height := r.First(); height <= r.Height(); height++ {
			b, err := r.Block(height)
			Must(t, err)
			Must(t, chain.Extend(i, audit.Block{Height: b.Height, Parent: b.Parent, Hash: b.Hash}))
			logs[i] = logs[i].add(b.Height, dbft.Hash(b.Hash), slices.Collect(b.Txs()))
		}
	}
	return logs
}

func (l Log) add(height uint64, hash dbft.Hash, txs [][]byte) Log {
	for index, tx := range txs {
		l = append(l, Entry{dbft.Receipt{Height: height, Index: index, BlockHash: hash}, string(tx)})
	}
	return l
}

// Txs returns the transactions without their places.
func (l Log) Txs() (txs []string) {
	for _, e := range l {
		txs = append(txs, e.Tx)
	}
	return txs
}

// Holds reports whether a transaction is where a receipt says.
func (l Log) Holds(tx string, receipt dbft.Receipt) bool {
	return slices.Contains(l, Entry{receipt, tx})
}

// Check wants no transaction twice, and each one with a receipt where that says.
func (l Log) Check(receipts map[string]dbft.Receipt) error {
	places := make(map[string]dbft.Receipt, len(l))
	for _, e := range l {
		if first, ok := places[e.Tx]; ok {
			return fmt.Errorf("%.40q is at %+v and again at %+v", e.Tx, first, e.Receipt)
		}
		places[e.Tx] = e.Receipt
	}
	for tx, receipt := range receipts {
		if place, ok := places[tx]; !ok {
			return fmt.Errorf("%.40q is lost; its receipt is %+v", tx, receipt)
		} else if place != receipt {
			return fmt.Errorf("%.40q is at %+v; its receipt is %+v", tx, place, receipt)
		}
	}
	return nil
}
