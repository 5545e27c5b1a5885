package wire

import (
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

type (
	// Message is what one member tells another: a Kind and a Slot and, as far as that
	// Kind uses them, Index, Round, Bits, Digest and Payload. Index is the member whose
	// proposal it is about, by its place among the members of the sender's Epoch. The
	// Digest of a Payload is set by the sender and checked at the other end.
	// A Payload is shared, and never changed.
	Message = message.Message
	// Kind is the type of a [Message]. IsVote tells whether it is for a state machine, and
	// HasPayload whether the Payload travels.
	Kind = message.Kind
	// Slot names one agreement, by its Lane and its Number.
	Slot = message.Slot
	// Lane is one of a cluster's independent sequences of agreements.
	Lane = message.Lane
)

// The lanes. The log numbers its own slots, the heights; in the other lanes the
// application does.
const (
	LaneLog    = message.LaneLog    // one block per slot
	LaneQuorum = message.LaneQuorum // one value per slot, by reduction.Quorum
	LaneFirst  = message.LaneFirst  // one value per slot, by reduction.First
	LaneBit    = message.LaneBit    // one binary consensus per slot
	LaneRB     = message.LaneRB     // one reliable broadcast per slot and member
	LaneBV     = message.LaneBV     // one BV-broadcast per slot
	LaneBatch  = message.LaneBatch  // the log's batches, which each member numbers for itself
)

// The votes, which have the fields of their instance.Kind, a Slot and an Index.
const (
	Init   = message.Init
	Echo   = message.Echo
	Ready  = message.Ready
	Fetch  = message.Fetch
	Answer = message.Answer
	Est    = message.Est
	Coord  = message.Coord
	Aux    = message.Aux
)

// The messages between nodes as a whole. docs/wire.md says what each means.
const (
	Status   = message.Status
	Starving = message.Starving
	Vouch    = message.Vouch
	GetBlock = message.GetBlock
	Header   = message.Header
	Part     = message.Part
	Join     = message.Join
	Retired  = message.Retired
	Refuse   = message.Refuse
	Abstain  = message.Abstain
	Skip     = message.Skip
	Got      = message.Got
)

// VoteMessage addresses a vote to an instance. Message.Vote gives it back.
func VoteMessage(slot Slot, index int, v instance.Vote) Message {
	return message.OfVote(slot, index, v)
}

// payloadOf returns the part of a message's Payload that travels.
func payloadOf(m *Message) []byte {
	if !m.Kind.HasPayload() {
		return nil
	}
	return m.Payload
}
