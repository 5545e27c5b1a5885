package testnode

import (
	"fmt"
	"slices"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/store"
)

// Entry is a transaction in a log, and its place.
type Entry struct {
	dbft.Receipt
	Tx string
}

// ReadLog checks a data folder's checksums and hashes, and returns its transactions.
func ReadLog(t testing.TB, dir string) (log []Entry) {
	t.Helper()
	r, err := store.OpenReader(dir)
	Must(t, err)
	Must(t, r.Check())
	parent := r.Identity()
	for height := uint64(1); height <= r.Height(); height++ {
		b, err := r.Block(height)
		Must(t, err)
		Must(t, b.Verify(parent))
		parent = b.Hash
		for index, tx := range slices.Collect(b.Txs()) {
			log = append(log, Entry{dbft.Receipt{Height: height, Index: index, BlockHash: dbft.Hash(b.Hash)}, string(tx)})
		}
	}
	return log
}

// checkLog wants no transaction twice, and each with a receipt where that says.
func checkLog(log []Entry, receipts map[string]dbft.Receipt) error {
	places := make(map[string]dbft.Receipt, len(log))
	for _, e := range log {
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
