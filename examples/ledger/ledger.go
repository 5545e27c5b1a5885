package main

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"sync"
	"time"

	"github.com/dbft/dbft"
)

var (
	errExpired   = errors.New("the transfer has expired")
	errSequence  = errors.New("the transfer is out of sequence")
	errOverdraft = errors.New("the transfer is not covered")
)

// holding is the state of one account.
type holding struct {
	Balance uint64
	// Next is the sequence number that the account's next transfer must have.
	Next uint64
}

// books is all that a member knows. It is a function of the log alone.
type books map[account]holding

// settle moves the money, or says why not. Money is never made, so no balance can
// overflow if the opening total does not.
func (b books) settle(t transfer, now time.Time) error {
	from := b[t.From]
	switch {
	case now.Unix() >= t.Expires:
		return errExpired
	case t.Sequence != from.Next:
		return errSequence
	case t.Amount > from.Balance:
		return errOverdraft
	}
	b[t.From] = holding{from.Balance - t.Amount, from.Next + 1}
	b[t.To] = holding{b[t.To].Balance + t.Amount, b[t.To].Next}
	return nil
}

// write gives the same bytes at every member, since JSON sorts the accounts.
func (b books) write(w io.Writer) error { return json.NewEncoder(w).Encode(b) }

// ledger is the dbft.App. It stores nothing: at a start, the node gives it
// the log or, if that is pruned, a snapshot and the blocks after it.
type ledger struct {
	mu      sync.Mutex
	books   books
	results []dbft.Result
}

var (
	_ dbft.Executor    = (*ledger)(nil)
	_ dbft.StateHasher = (*ledger)(nil)
	_ dbft.Snapshotter = (*ledger)(nil)
)

func newLedger(opening books) *ledger { return &ledger{books: maps.Clone(opening)} }

func (l *ledger) Applied() uint64                 { return 0 }
func (l *ledger) Results() []dbft.Result          { return l.results }
func (l *ledger) Snapshot() func(io.Writer) error { return l.copy().write }

// Apply tells each payer what is left, or why the transfer is refused.
func (l *ledger) Apply(block *dbft.Block) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.results = make([]dbft.Result, len(block.Txs))
	for i, tx := range block.Txs {
		t, _ := parseTransfer(tx) // the log holds only what check accepted
		if l.results[i].Err = l.books.settle(t, block.Time); l.results[i].Err == nil {
			l.results[i].Data = fmt.Append(nil, l.books[t.From].Balance)
		}
	}
	return nil
}

// StateHash reads all the books. Larger ones need a running hash, as in examples/documents.
func (l *ledger) StateHash() dbft.StateHash {
	hash := sha256.New()
	_ = l.copy().write(hash) // a hash takes all that it is given
	return dbft.StateHash(hash.Sum(nil))
}

func (l *ledger) Restore(_ uint64, state io.Reader) error {
	var restored books
	if err := json.NewDecoder(state).Decode(&restored); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.books = restored
	return nil
}

func (l *ledger) copy() books {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.books)
}
