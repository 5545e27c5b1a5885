package wire

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"unique"

	"golang.org/x/crypto/curve25519"
)

// PrivateKey is a member's X25519 secret. Its text form is 64 hexadecimal digits.
type PrivateKey struct {
	// fmt prints unexported fields as they are, but follows no pointer to a string.
	handle unique.Handle[string]
}

// PublicKey is a member's X25519 public key. Its text form is 64 hexadecimal digits.
type PublicKey [32]byte

// GenerateKey returns a new random key.
func GenerateKey() PrivateKey {
	var secret [32]byte
	_, _ = rand.Read(secret[:]) // never fails
	return keyOf(secret)
}

// ParsePrivateKey reads what [PrivateKey.Export] wrote.
func ParsePrivateKey(text string) (PrivateKey, error) {
	var secret [32]byte
	if err := parseKey(&secret, []byte(text)); err != nil {
		return PrivateKey{}, err
	}
	return keyOf(secret), nil
}

func keyOf(secret [32]byte) PrivateKey { return PrivateKey{unique.Make(string(secret[:]))} }

func (k PrivateKey) secret() []byte {
	if k == (PrivateKey{}) {
		return make([]byte, 32)
	}
	return []byte(k.handle.Value())
}

// Export returns the secret as text. Nothing else reveals it: a key that finds
// its way into a log prints as a placeholder.
func (k PrivateKey) Export() string { return hex.EncodeToString(k.secret()) }

func (PrivateKey) String() string { return "(private key)" }

// GoString hides the secret from the %#v verb.
func (k PrivateKey) GoString() string { return k.String() }

// Public returns the key that the cluster file lists for this member.
func (k PrivateKey) Public() PublicKey {
	public, _ := curve25519.X25519(k.secret(), curve25519.Basepoint) // never fails on the base point
	return PublicKey(public)
}

func (k PublicKey) String() string { return hex.EncodeToString(k[:]) }

// MarshalText implements encoding.TextMarshaler.
func (k PublicKey) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (k *PublicKey) UnmarshalText(text []byte) error { return parseKey((*[32]byte)(k), text) }

func parseKey(key *[32]byte, text []byte) error {
	digits := hex.EncodedLen(len(key))
	if len(text) != digits {
		return fmt.Errorf("a key has %d hexadecimal digits, not %d", digits, len(text))
	}
	if _, err := hex.Decode(key[:], text); err != nil {
		return fmt.Errorf("a key has only hexadecimal digits: %w", err)
	}
	return nil
}
