package instance

import "time"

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
