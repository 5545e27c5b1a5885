package main

import (
	"crypto/ed25519"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
)

// account is its owner's public key.
type account [ed25519.PublicKeySize]byte

func (a account) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, a[:]), nil }

func (a *account) UnmarshalText(text []byte) error {
	if len(text) != hex.EncodedLen(len(a)) {
		return fmt.Errorf("account %q is not %d hexadecimal digits", text, hex.EncodedLen(len(a)))
	}
	_, err := hex.Decode(a[:], text)
	return err
}

// transfer is a transaction. In the log it is these fields, then From's signature.
type transfer struct {
	From, To account
	Amount   uint64
	// Sequence numbers From's transfers from 0. Only one with each number settles,
	// so that nobody can replay a transfer or spend the same money twice.
	Sequence uint64
	// Expires is the Unix time from which the transfer is void.
	Expires int64
}

const transferSize = 2*ed25519.PublicKeySize + 3*8

// domain is signed with each transfer, so that a signature counts in no other ledger.
const domain = "dbft example ledger\x00"

func (t transfer) encode() []byte {
	body := slices.Concat(t.From[:], t.To[:])
	body = binary.BigEndian.AppendUint64(body, t.Amount)
	body = binary.BigEndian.AppendUint64(body, t.Sequence)
	return binary.BigEndian.AppendUint64(body, uint64(t.Expires))
}

func (t transfer) signedText() []byte { return append([]byte(domain), t.encode()...) }

func (t transfer) sign(key ed25519.PrivateKey) []byte {
	return append(t.encode(), ed25519.Sign(key, t.signedText())...)
}

func parseTransfer(tx []byte) (t transfer, err error) {
	if len(tx) != transferSize+ed25519.SignatureSize {
		return t, fmt.Errorf("a transfer has %d bytes, not %d", transferSize+ed25519.SignatureSize, len(tx))
	}
	_, err = binary.Decode(tx, binary.BigEndian, &t)
	return t, err
}

// check looks at form and signature. It must not look at balances or the clock: members
// call it at different heights and times, and all must give the same answer.
func check(tx []byte) error {
	switch t, err := parseTransfer(tx); {
	case err != nil:
		return err
	case t.Amount == 0:
		return errors.New("the amount is 0")
	case !ed25519.Verify(t.From[:], t.signedText(), tx[transferSize:]):
		return errors.New("the payer has not signed it")
	}
	return nil
}
