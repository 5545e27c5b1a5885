package hostiletest

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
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

// ledger checks that the correct nodes are given one chain, each block once, with
// the transactions of each correct member once and in order.
type ledger struct {
	faults  int
	readers []*reader

	mu        sync.Mutex
	unsettled map[uint64]sighting // the heights between the slowest node and the fastest
	violation error
}

type sighting struct {
	hash  dbft.Hash
	count int
}

// reader is one node's App. It outlasts the node's restarts.
type reader struct {
	*ledger
	height uint64
	head   dbft.Hash
	next   []uint64 // the number of each member's next transaction
}

func newLedger(n, faults int) *ledger {
	l := &ledger{faults: faults, unsettled: map[uint64]sighting{}}
	for range n {
		l.readers = append(l.readers, &reader{ledger: l, next: make([]uint64, n)})
	}
	return l
}

func (l *ledger) err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.violation
}

// settled is how many of a member's transactions all correct nodes have applied.
func (l *ledger) settled(member int) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	least := ^uint64(0)
	for _, r := range l.readers[l.faults:] {
		least = min(least, r.next[member])
	}
	return least
}

func (r *reader) Applied() uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.height
}

func (r *reader) Apply(b *dbft.Block) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	err := r.apply(b)
	r.violation = errors.Join(r.violation, err)
	return err
}

func (r *reader) apply(b *dbft.Block) error {
	if b.Height != r.height+1 || r.height > 0 && b.Parent != r.head {
		return fmt.Errorf("block %d does not follow block %d", b.Height, r.height)
	}
	r.height, r.head = b.Height, b.Hash
	seen := r.unsettled[b.Height]
	if seen.count > 0 && seen.hash != b.Hash {
		return fmt.Errorf("a fork: block %d is both %v and %v", b.Height, seen.hash, b.Hash)
	}
	if r.unsettled[b.Height] = (sighting{b.Hash, seen.count + 1}); seen.count+1 == len(r.readers)-r.faults {
		delete(r.unsettled, b.Height)
	}
	for _, tx := range b.Txs {
		if len(tx) < txHeader || int(tx[0]) >= len(r.next) {
			return fmt.Errorf("block %d has a transaction that nobody submitted: %.20x", b.Height, tx)
		}
		member, number := int(tx[0]), binary.BigEndian.Uint64(tx[1:])
		if member >= r.faults && number != r.next[member] {
			return fmt.Errorf("block %d has member %d's transaction %d in place of %d", b.Height, member, number, r.next[member])
		}
		r.next[member]++
	}
	return nil
}

func TestLedgerCatchesViolations(t *testing.T) {
	block := func(height uint64, parent, hash byte, number uint64) *dbft.Block {
		return &dbft.Block{Height: height, Parent: dbft.Hash{parent}, Hash: dbft.Hash{hash}, Txs: [][]byte{makeTx(1, number, 0)}}
	}
	for name, wrong := range map[string]*dbft.Block{
		"a fork":                 block(2, 1, 9, 1),
		"a wrong parent":         block(2, 9, 2, 1),
		"a block twice":          block(1, 0, 1, 1),
		"a transaction twice":    block(2, 1, 2, 0),
		"a transaction left out": block(2, 1, 2, 2),
	} {
		l := newLedger(4, 1)
		one, other := l.readers[1], l.readers[2]
		if err := errors.Join(one.Apply(block(1, 0, 1, 0)), one.Apply(block(2, 1, 2, 1)), other.Apply(block(1, 0, 1, 0))); err != nil {
			t.Fatal(err)
		}
		if other.Apply(wrong) == nil || l.err() == nil {
			t.Errorf("%s went unnoticed", name)
		}
	}
}
