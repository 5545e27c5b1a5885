// Ledger is a consortium of four banks that keep the same books. Transfers are
// signed with Ed25519. Config.Check keeps forgeries out of the log; the App settles
// what is in it, so every bank refuses the same overdrafts and double spends.
package main

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/dbft/dbft"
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

	alice, bob := newCustomer(), newCustomer()
	c, err := startConsortium(ctx, dir, books{alice.account: {Balance: 100}}, 128<<20)
	if err != nil {
		return err
	}
	defer c.Close()

	step := func(title string, bank int, tx dbft.Tx) {
		if _, left, err := c.Nodes[bank].Execute(ctx, tx); err != nil {
			fmt.Printf("%s: %v\n", title, err)
		} else {
			fmt.Printf("%s: settled, and %s are left\n", title, left)
		}
	}
	payment := dbft.Tx{Data: alice.pay(bob, 30, 0), Key: "invoice 17"}
	step("Alice pays Bob 30", 0, payment)
	step("She retries at another bank", 1, payment)
	step("She pays 80 more", 2, dbft.Tx{Data: alice.pay(bob, 80, 1)})
	cheque := transfer{From: alice.account, To: bob.account, Amount: 70, Sequence: 1, Expires: time.Now().Add(-time.Hour).Unix()}
	step("Bob signs in her name", 3, dbft.Tx{Data: cheque.sign(bob.key)})
	step("He cashes an old cheque", 3, dbft.Tx{Data: cheque.sign(alice.key)})
	if err := c.restart(ctx); err != nil {
		return err
	}
	step("All banks restart, and he replays her payment", 3, dbft.Tx{Data: payment.Data})

	for bank := range banks {
		b, err := c.read(ctx, bank)
		if err != nil {
			return err
		}
		fmt.Printf("Bank %d: Alice has %d, and Bob %d\n", bank, b[alice.account].Balance, b[bob.account].Balance)
	}
	return nil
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
	return transfer{c.account, to.account, amount, sequence, time.Now().Add(time.Hour).Unix()}.sign(c.key)
}
