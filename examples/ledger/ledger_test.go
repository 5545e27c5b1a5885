package main

import (
	"context"
	"errors"
	"maps"
	"math"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestProgramRuns(t *testing.T) { harness.Must(t, run()) }

func TestValidRefusesAllButAWellSignedTransfer(t *testing.T) {
	alice, bob := newCustomer(), newCustomer()
	tx := alice.pay(bob, 1, 0)
	if !valid(tx) {
		t.Fatal("a good transfer is refused")
	}
	for i := range tx {
		altered := slices.Clone(tx)
		altered[i] ^= 2
		if valid(altered) || valid(tx[:i]) {
			t.Errorf("accepted though altered or cut at byte %d", i)
		}
	}
	for name, tx := range map[string][]byte{
		"padded":      append(tx, 0),
		"of nothing":  alice.pay(bob, 0, 0),
		"by a forger": transfer{From: alice.account, To: bob.account, Amount: 1}.sign(bob.key),
	} {
		if valid(tx) {
			t.Errorf("a transfer %s is accepted", name)
		}
	}
}

func TestSettle(t *testing.T) {
	a, b := account{1}, account{2}
	before := map[account]holding{a: {Balance: 10, Next: 3}}
	for name, c := range map[string]struct {
		transfer transfer
		want     map[account]holding
	}{
		"covered":         {transfer{a, b, 10, 3}, map[account]holding{a: {0, 4}, b: {10, 0}}},
		"to oneself":      {transfer{a, a, 10, 3}, map[account]holding{a: {10, 4}}},
		"overdraft":       {transfer{a, b, 11, 3}, before},
		"huge":            {transfer{a, b, math.MaxUint64, 3}, before},
		"replayed":        {transfer{a, b, 1, 2}, before},
		"early":           {transfer{a, b, 1, 4}, before},
		"from a stranger": {transfer{b, a, 1, 0}, before},
	} {
		got := books{Accounts: maps.Clone(before)}
		if got.settle(c.transfer); !maps.Equal(got.Accounts, c.want) {
			t.Errorf("%s: got %v, want %v", name, got.Accounts, c.want)
		}
	}
}

func start(t *testing.T, opening map[account]uint64) (context.Context, *consortium) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	c, err := startConsortium(ctx, t.TempDir(), opening)
	harness.Must(t, err)
	t.Cleanup(func() { harness.Must(t, c.Close()) })
	return ctx, c
}

// commit submits transactions and returns the books, which all banks must share.
func commit(ctx context.Context, t *testing.T, c *consortium, txs ...[]byte) (agreed books) {
	t.Helper()
	height, err := c.submitAll(ctx, txs...)
	harness.Must(t, err)
	for bank, l := range c.ledgers {
		b, err := l.booksAt(ctx, height)
		harness.Must(t, err)
		b.Height = 0 // empty blocks may follow
		if bank > 0 && !reflect.DeepEqual(b, agreed) {
			t.Fatalf("bank %d has %v, and the one before it %v", bank, b, agreed)
		}
		agreed = b
	}
	return agreed
}

func TestAllBanksSettleTheSameOneOfADoubleSpend(t *testing.T) {
	const rounds = 5
	alice := newCustomer()
	ctx, c := start(t, map[account]uint64{alice.account: 100})
	for round := range uint64(rounds) {
		var txs [][]byte
		for range banks {
			txs = append(txs, alice.pay(newCustomer(), 10, round))
		}
		b, done := commit(ctx, t, c, txs...), round+1
		if b.Settled != done || b.Refused != (banks-1)*done || b.Accounts[alice.account].Balance != 100-10*done {
			t.Fatalf("after round %d: %+v", round, b)
		}
	}
	if _, err := c.submitAll(ctx, []byte("give me money")); !errors.Is(err, dbft.ErrInvalid) {
		t.Errorf("got %v for a malformed transfer", err)
	}
}

func TestBooksSurviveARestart(t *testing.T) {
	alice, bob := newCustomer(), newCustomer()
	ctx, c := start(t, map[account]uint64{alice.account: 100})
	commit(ctx, t, c, alice.pay(bob, 10, 0))
	older, err := os.ReadFile(c.booksPath(1))
	harness.Must(t, err)
	commit(ctx, t, c, alice.pay(bob, 20, 1))

	// Bank 1 crashed before it saved its books, and bank 2 has lost them.
	harness.Must(t, c.Close())
	harness.Must(t, os.WriteFile(c.booksPath(1), older, 0o600))
	harness.Must(t, os.Remove(c.booksPath(2)))
	harness.Must(t, c.restart(ctx))

	got := commit(ctx, t, c, alice.pay(bob, 20, 1), alice.pay(bob, 30, 2))
	want := books{Accounts: map[account]holding{alice.account: {40, 3}, bob.account: {60, 0}}, Settled: 3, Refused: 1}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}

	harness.Must(t, c.Close())
	harness.Must(t, os.WriteFile(c.booksPath(0), older[:len(older)/2], 0o600))
	if err := c.restart(ctx); err == nil || !strings.Contains(err.Error(), "bank0.json is damaged") {
		t.Errorf("got %v for damaged books", err)
	}
}
