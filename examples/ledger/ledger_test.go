package main

import (
	"context"
	"errors"
	"maps"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

func Example() {
	main()
	// Output:
	// Alice pays Bob 30: settled, and 70 are left
	// She retries at another bank: settled, and 70 are left
	// She pays 80 more: refused by the application: the transfer is not covered
	// Bob signs in her name: transaction is not valid: the payer has not signed it
	// He cashes an old cheque: refused by the application: the transfer has expired
	// All banks restart, and he replays her payment: refused by the application: the transfer is out of sequence
	// Bank 0: Alice has 70, and Bob 30
	// Bank 1: Alice has 70, and Bob 30
	// Bank 2: Alice has 70, and Bob 30
	// Bank 3: Alice has 70, and Bob 30
}

func TestCheckRefusesAllButAWellSignedTransfer(t *testing.T) {
	alice, bob := newCustomer(), newCustomer()
	tx := alice.pay(bob, 1, 0)
	harness.Must(t, check(tx))
	for i := range tx {
		altered := slices.Clone(tx)
		altered[i] ^= 2
		if check(altered) == nil || check(tx[:i]) == nil {
			t.Errorf("accepted though altered or cut at byte %d", i)
		}
	}
	for name, tx := range map[string][]byte{
		"padded":      append(tx, 0),
		"of nothing":  alice.pay(bob, 0, 0),
		"by a forger": transfer{From: alice.account, To: bob.account, Amount: 1}.sign(bob.key),
	} {
		if check(tx) == nil {
			t.Errorf("a transfer %s is accepted", name)
		}
	}
}

func TestSettle(t *testing.T) {
	a, b := account{1}, account{2}
	before := books{a: {Balance: 10, Next: 3}}
	for name, c := range map[string]struct {
		transfer transfer
		want     books
		err      error
	}{
		"covered":         {transfer{a, b, 10, 3, 51}, books{a: {0, 4}, b: {10, 0}}, nil},
		"to oneself":      {transfer{a, a, 10, 3, 51}, books{a: {10, 4}}, nil},
		"overdraft":       {transfer{a, b, 11, 3, 51}, before, errOverdraft},
		"huge":            {transfer{a, b, math.MaxUint64, 3, 51}, before, errOverdraft},
		"replayed":        {transfer{a, b, 1, 2, 51}, before, errSequence},
		"early":           {transfer{a, b, 1, 4, 51}, before, errSequence},
		"expired":         {transfer{a, b, 1, 3, 50}, before, errExpired},
		"from a stranger": {transfer{b, a, 1, 0, 51}, before, errOverdraft},
	} {
		got := maps.Clone(before)
		if err := got.settle(c.transfer, time.Unix(50, 0)); !errors.Is(err, c.err) || !maps.Equal(got, c.want) {
			t.Errorf("%s: got %v and %v, want %v and %v", name, got, err, c.want, c.err)
		}
	}
}

func start(t *testing.T, opening books, retain int64) (context.Context, *consortium) {
	ctx := harness.Patient(t)
	c, err := startConsortium(ctx, t.TempDir(), opening, retain)
	harness.Must(t, err)
	t.Cleanup(func() { harness.Must(t, c.Close()) })
	return ctx, c
}

func expectBooks(ctx context.Context, t *testing.T, c *consortium, want books) {
	t.Helper()
	for bank := range banks {
		if got, err := c.read(ctx, bank); err != nil || !maps.Equal(got, want) {
			t.Fatalf("bank %d has %v, %v; want %v", bank, got, err, want)
		}
	}
}

func TestAllBanksSettleTheSameOneOfADoubleSpend(t *testing.T) {
	alice := newCustomer()
	want := books{alice.account: {Balance: 100}}
	ctx, c := start(t, maps.Clone(want), 0)
	for round := range uint64(5) {
		winners := harness.AtOnce(t, c.Nodes, func(_ int, node *dbft.Node) ([]account, error) {
			payee := newCustomer()
			_, _, err := node.Execute(ctx, dbft.Tx{Data: alice.pay(payee, 10, round)})
			if errors.Is(err, dbft.ErrAppRefused) && errors.Is(err, errSequence) {
				return nil, nil
			}
			return []account{payee.account}, err
		})
		paid := slices.Concat(winners...)
		if len(paid) != 1 {
			t.Fatalf("round %d has paid %v", round, paid)
		}
		want[alice.account], want[paid[0]] = holding{90 - 10*round, round + 1}, holding{Balance: 10}
		expectBooks(ctx, t, c, want)
	}
}

func TestBooksSurviveARestartWithoutTheFirstBlocks(t *testing.T) {
	const opening = 1_000_000
	alice, bob := newCustomer(), newCustomer()
	ctx, c := start(t, books{alice.account: {Balance: opening}}, 1<<10)
	var paid uint64
	for slices.ContainsFunc(c.Nodes, func(n *dbft.Node) bool { return n.Status().FirstHeight == 1 }) {
		_, _, err := c.Nodes[0].Execute(ctx, dbft.Tx{Data: alice.pay(bob, 1, paid)})
		harness.Must(t, err)
		paid++
	}
	before := c.ledgers[0]
	harness.Must(t, c.restart(ctx))
	expectBooks(ctx, t, c, books{alice.account: {opening - paid, paid}, bob.account: {paid, 0}})
	if hash := c.ledgers[1].StateHash(); hash != before.StateHash() || hash == newLedger(c.opening).StateHash() {
		t.Error("the state hash does not follow the books")
	}
}
