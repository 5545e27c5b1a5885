package instance

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
)

// Bit is a binary value: 0 or 1.
type Bit uint8

// Set returns the set that holds b alone.
func (b Bit) Set() Bits { return 1 << b }

// Bits is a subset of {0, 1}. The zero value is empty.
type Bits uint8

// The three sets that are not empty.
const (
	OnlyZero Bits = 1
	OnlyOne  Bits = 2
	Both          = OnlyZero | OnlyOne
)

// Has reports whether b is in the set.
func (s Bits) Has(b Bit) bool { return s&b.Set() != 0 }

// Single returns the set's element, if it has exactly one.
func (s Bits) Single() (Bit, bool) {
	if s != OnlyZero && s != OnlyOne {
		return 0, false
	}
	return Bit(s >> 1), true
}

func (s Bits) String() string {
	if s > Both {
		return fmt.Sprintf("Bits(%d)", uint8(s))
	}
	return [...]string{"{}", "{0}", "{1}", "{0,1}"}[s]
}

// Digest is the SHA-256 hash that names a payload.
type Digest [sha256.Size]byte

// Sum returns the digest of payload.
func Sum(payload []byte) Digest { return sha256.Sum256(payload) }

func (d Digest) String() string { return hex.EncodeToString(d[:]) }

// Kind is the type of a [Vote].
type Kind uint8

// The kinds of vote, with the fields that each uses.
const (
	Init   Kind = iota + 1 // RB: the sender's Payload and its Digest
	Echo                   // RB: the voter holds the payload with this Digest
	Ready                  // RB: the voter will deliver only this Digest
	Fetch                  // RB: asks one member for the payload with this Digest
	Answer                 // RB: the Payload that was fetched, and its Digest
	Est                    // BV: one value in Bits, for Round
	Coord                  // Binary: the coordinator's value in Bits, for Round
	Aux                    // Binary: one or two values in Bits, for Round
)

func (k Kind) String() string {
	if k < Init || k > Aux {
		return fmt.Sprintf("Kind(%d)", uint8(k))
	}
	return [...]string{"INIT", "ECHO", "READY", "FETCH", "ANSWER", "EST", "COORD", "AUX"}[k-Init]
}

// Vote is a message between two members' machines of one instance.
type Vote struct {
	Kind  Kind
	Bits  Bits
	Round int
	// Digest is trusted to match Payload: whoever receives the bytes hashes them.
	Digest Digest
	// Payload is never changed once it is in a vote. On a member's own Echo it
	// is the payload that the member must keep; it does not travel with it.
	Payload []byte
}
