package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"sync"

	"github.com/dbft/dbft"
)

// holding is the state of one account.
type holding struct {
	Balance uint64
	// Next is the sequence number that the account's next transfer must have.
	Next uint64
}

// books is all that a member knows. It is a function of the log alone.
type books struct {
	Height   uint64
	Accounts map[account]holding
	// Settled and Refused count the transfers in the log.
	Settled, Refused uint64
}

// settle moves the money, unless the transfer is out of sequence or not covered.
// Money is never made, so no balance can overflow if the opening total does not.
func (b *books) settle(t transfer) {
	from := b.Accounts[t.From]
	if t.Sequence != from.Next || t.Amount > from.Balance {
		b.Refused++
		return
	}
	b.Accounts[t.From] = holding{from.Balance - t.Amount, from.Next + 1}
	to := b.Accounts[t.To]
	b.Accounts[t.To] = holding{to.Balance + t.Amount, to.Next}
	b.Settled++
}

// ledger is the dbft.App: one member's books, and the file that keeps them.
type ledger struct {
	path string

	mu    sync.Mutex
	books books
	// applied is closed and replaced after each block.
	applied chan struct{}
}

// openLedger reads the books at path or, if there are none, opens them with
// these balances. The node then replays whatever blocks they lack.
func openLedger(path string, opening map[account]uint64) (*ledger, error) {
	l := &ledger{path: path, books: books{Accounts: make(map[account]holding)}, applied: make(chan struct{})}
	saved, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		for owner, balance := range opening {
			l.books.Accounts[owner] = holding{Balance: balance}
		}
		return l, nil
	} else if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(saved, &l.books); err != nil {
		return nil, fmt.Errorf("%s is damaged; delete it to rebuild it from the log: %w", path, err)
	}
	return l, nil
}

func (l *ledger) Applied() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.books.Height
}

func (l *ledger) Apply(block *dbft.Block) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, tx := range block.Txs {
		t, _ := parseTransfer(tx) // the log holds only what valid accepted
		l.books.settle(t)
	}
	l.books.Height = block.Height
	close(l.applied)
	l.applied = make(chan struct{})
	return l.save()
}

// save stores the height and the balances in one atomic step, so that a crash
// neither repeats a block nor skips one. Larger books belong in a database.
func (l *ledger) save() error {
	draft, err := os.Create(l.path + ".new")
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(draft).Encode(l.books), draft.Sync(), draft.Close()); err != nil {
		return err
	}
	return os.Rename(draft.Name(), l.path)
}

// booksAt returns a copy of the books, once they have reached a height.
func (l *ledger) booksAt(ctx context.Context, height uint64) (books, error) {
	for {
		l.mu.Lock()
		b, applied := l.books, l.applied
		b.Accounts = maps.Clone(b.Accounts)
		l.mu.Unlock()
		if b.Height >= height {
			return b, nil
		}
		select {
		case <-applied:
		case <-ctx.Done():
			return books{}, ctx.Err()
		}
	}
}
