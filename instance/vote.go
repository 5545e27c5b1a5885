package instance

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"time"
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

// Everyone is the destination of a [Send] to all other members.
const Everyone = -1

// Output collects what machines ask of their driver. Machines only add to it.
type Output struct {
	// Sends are votes for peers. One sent to Everyone binds the member: it must
	// be remembered across a crash and handed back through Recall.
	Sends  []Send
	Timers []Timer
	Faults []Fault

	// Estimates go from a Binary to the BV of that round, as BV.Broadcast.
	Estimates []RoundBit
	// BinValues go from a BV to its Binary, as Binary.Deliver.
	BinValues []RoundBit
	// Reached, unless 0, goes from a BV to its Binary, as Binary.Reached.
	Reached int

	// Decision is set once by a Binary.
	Decision *RoundBit
	// Delivery is set once by an RB.
	Delivery *Delivery
}

// Send is a vote and its destination: a member, or [Everyone].
type Send struct {
	To   int
	Vote Vote
}

// Timer asks the driver to call the machine's Timeout with Tag, After from now.
type Timer struct {
	After time.Duration
	Tag   int
}

// RoundBit is a binary value that belongs to a round.
type RoundBit struct {
	Round int
	Bit   Bit
}

// Delivery is the payload that a reliable broadcast delivered.
type Delivery struct {
	Digest  Digest
	Payload []byte
}

// Fault is something that Member did and no correct member does.
type Fault struct {
	Member int
	Kind   FaultKind
}

// FaultKind names a way to misbehave.
type FaultKind string

// The faults that the machines detect. A repeated vote is none: correct members
// repeat themselves on every new connection.
const (
	MalformedVote   FaultKind = "malformed-vote"
	ConflictingVote FaultKind = "conflicting-vote"
	WrongSender     FaultKind = "wrong-sender"
	InvalidProposal FaultKind = "invalid-proposal"
)

func (o *Output) broadcast(v Vote) { o.Sends = append(o.Sends, Send{Everyone, v}) }

func (o *Output) blame(member int, kind FaultKind) {
	o.Faults = append(o.Faults, Fault{member, kind})
}
