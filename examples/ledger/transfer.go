package main

import (
	"crypto/ed25519"
	"encoding/binary"
	"encoding/hex"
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
}

const transferSize = 2*ed25519.PublicKeySize + 8 + 8

// domain is signed with each transfer, so that a signature counts in no other ledger.
const domain = "dbft example ledger\x00"

func (t transfer) encode() []byte {
	body := slices.Concat(t.From[:], t.To[:])
	body = binary.BigEndian.AppendUint64(body, t.Amount)
	return binary.BigEndian.AppendUint64(body, t.Sequence)
}

func (t transfer) signedText() []byte { return append([]byte(domain), t.encode()...) }

func (t transfer) sign(key ed25519.PrivateKey) []byte {
	return append(t.encode(), ed25519.Sign(key, t.signedText())...)
}

func parseTransfer(tx []byte) (t transfer, ok bool) {
	if len(tx) != transferSize+ed25519.SignatureSize {
		return t, false
	}
	_, err := binary.Decode(tx, binary.BigEndian, &t)
	return t, err == nil
}

// valid checks form and signature. It must not look at balances: members call it
// at different heights, and all must give the same answer.
func valid(tx []byte) bool {
	t, ok := parseTransfer(tx)
	return ok && t.Amount > 0 && ed25519.Verify(t.From[:], t.signedText(), tx[transferSize:])
}
