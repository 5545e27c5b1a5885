// Ledger is a consortium of four banks that keep the same books. Transfers are
// signed with Ed25519. Config.Valid keeps forgeries out of the log; the App settles
// what is in it, so every bank refuses the same overdrafts and double spends.
package main

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log"
	"os"
	"time"
)

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	dir, err := os.MkdirTemp("", "dbft-ledger-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)

	alice, bob, carol := newCustomer(), newCustomer(), newCustomer()
	c, err := startConsortium(ctx, dir, map[account]uint64{alice.account: 100})
	if err != nil {
		return err
	}
	defer c.Close()

	step := func(title string, txs ...[]byte) error {
		fmt.Println(title)
		height, err := c.submitAll(ctx, txs...)
		if err != nil {
			return err
		}
		for bank, l := range c.ledgers {
			b, err := l.booksAt(ctx, height)
			if err != nil {
				return err
			}
			fmt.Printf("  bank %d: alice has %d, bob %d, carol %d; %d settled, %d refused\n", bank,
				b.Accounts[alice.account].Balance, b.Accounts[bob.account].Balance, b.Accounts[carol.account].Balance, b.Settled, b.Refused)
		}
		return nil
	}

	forged := transfer{From: alice.account, To: bob.account, Amount: 100}.sign(bob.key)
	_, err = c.Nodes[0].Submit(ctx, forged)
	fmt.Println("Bob signs in Alice's name:", err)

	payment := alice.pay(bob, 30, 0)
	if err := step("Alice pays Bob 30.", payment); err != nil {
		return err
	}
	if err := c.restart(ctx); err != nil {
		return err
	}
	if err := step("All banks restart. Bob replays the payment.", payment); err != nil {
		return err
	}
	return step("Alice spends her last 70 twice, at two banks at once.", alice.pay(bob, 70, 1), alice.pay(carol, 70, 1))
}

type customer struct {
	account account
	key     ed25519.PrivateKey
}

func newCustomer() customer {
	public, key, _ := ed25519.GenerateKey(nil) // the default source of randomness never fails
	return customer{account(public), key}
}

func (c customer) pay(to customer, amount, sequence uint64) []byte {
	return transfer{From: c.account, To: to.account, Amount: amount, Sequence: sequence}.sign(c.key)
}
