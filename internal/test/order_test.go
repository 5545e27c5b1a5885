package test

import (
	"encoding/binary"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/dbft/dbft"
)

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
