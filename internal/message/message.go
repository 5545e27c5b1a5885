// Package message defines what members tell each other. It is a leaf, so that the pure
// code can speak of messages without linking sockets. Package wire, which carries them,
// exports these names: whatever is exported here is public, and must keep working.
package message

import (
	"errors"
	"fmt"

	"github.com/dbft/dbft/instance"
)

// Lane is one of a cluster's independent sequences of agreements.
type Lane uint8

// The lanes. The log numbers its own slots, the heights; in the other lanes the
// application does.
const (
	LaneLog    Lane = iota // one block per slot
	LaneQuorum             // one value per slot, by reduction.Quorum
	LaneFirst              // one value per slot, by reduction.First
	LaneBit                // one binary consensus per slot, at Index 0
	LaneRB                 // one reliable broadcast per slot and member
	LaneBV                 // one BV-broadcast per slot, at Index 0 and Round 1
	LaneBatch              // the log's batches: each member numbers its own, and broadcasts them at its Index

	// NumLanes counts the lanes, and so stays last.
	NumLanes = iota
)

func (l Lane) String() string {
	if l >= NumLanes {
		return fmt.Sprintf("Lane(%d)", uint8(l))
	}
	return [...]string{"log", "quorum", "first", "bit", "rb", "bv", "batch"}[l]
}

// Slot names one agreement.
type Slot struct {
	Lane   Lane
	Number uint64
}

func (s Slot) String() string { return fmt.Sprintf("%v/%d", s.Lane, s.Number) }

// Kind is the type of a [Message].
type Kind uint8

// The votes, which have the fields of their instance.Kind, a Slot and an Index.
const (
	Init   = Kind(instance.Init)
	Echo   = Kind(instance.Echo)
	Ready  = Kind(instance.Ready)
	Fetch  = Kind(instance.Fetch)
	Answer = Kind(instance.Answer)
	Est    = Kind(instance.Est)
	Coord  = Kind(instance.Coord)
	Aux    = Kind(instance.Aux)
)

// The messages between nodes as a whole. Each has a Slot.
const (
	Status      Kind = iota + 16 // the sender has committed up to this height; its Digest says what else peers must know
	Starving                     // is read as a Status, and never sent
	Vouch                        // the sender's block at this height has the hash Digest
	GetBlock                     // asks for this height's Header and its Parts, but those in the set that Digest holds
	Header                       // a block's header as Payload; its Digest is the block's hash
	Part                         // the block's batch number Index as Payload, and its Digest
	Join                         // the sender takes part in this slot and wants the votes for it
	Retired                      // the sender has passed this slot and the lane's lower ones, and forgets them once n−t have
	Refuse                       // the sender finds the receiver's batch of this number invalid
	Abstain                      // the sender may not echo the receiver's batch of this number, since it has lost a disk
	Skip                         // the sender will not send its batch of this number: fetch it from another
	Got                          // the sender has received so many bytes of the receiver's batches in this session
	Gone                         // the sender no longer keeps the blocks up to this height
	GetSnapshot                  // asks for a piece of the part of a snapshot that Digest names
	Snapshot                     // that piece as Payload, and its Digest
	Offers                       // the snapshots that the sender holds and needs, as Payload
	Clock                        // the sender's wall clock, as the Slot's number; Digest says what it asks and answers
	State                        // the sender's application has the hash Digest after this height
	OtherState                   // the same, in answer to a State with another hash
	GetReach                     // asks for a Reach with the same number
	Reach                        // Digest has the highest height that the sender has committed or cast an Aux in
	endOfKinds
)

// IsVote reports whether messages of this kind belong to one instance's machine.
func (k Kind) IsVote() bool { return k >= Init && k <= Aux }

// IsNotice reports whether messages of this kind are for a node as a whole.
func (k Kind) IsNotice() bool { return k >= Status && k < endOfKinds }

// IsForVoters reports whether messages of this kind pass only between members that vote in the same epoch.
func (k Kind) IsForVoters() bool { return k.IsVote() || k >= Join && k <= Got }

// HasPayload reports whether messages of this kind travel with their Payload.
func (k Kind) HasPayload() bool {
	return k == Init || k == Answer || k == Header || k == Part || k == Snapshot || k == Offers
}

func (k Kind) String() string {
	if !k.IsNotice() {
		return instance.Kind(k).String()
	}
	return [...]string{
		"STATUS", "STARVING", "VOUCH", "GET-BLOCK", "HEADER", "PART", "JOIN", "RETIRED", "REFUSE", "ABSTAIN", "SKIP", "GOT",
		"GONE", "GET-SNAPSHOT", "SNAPSHOT", "OFFERS", "CLOCK", "STATE", "OTHER-STATE", "GET-REACH", "REACH",
	}[k-Status]
}

// Message is what one member tells another. Fields that its Kind does not use
// do not travel.
type Message struct {
	Kind Kind
	Bits instance.Bits
	// Epoch is the sender's, which says who the members are.
	Epoch uint32
	Slot  Slot
	// Index is the instance within the slot: the member whose proposal it is about, by its
	// place among the epoch's members.
	Index int
	Round int
	// Digest, beside a Payload, is set by the sender, which has hashed it before,
	// and checked against the received bytes at the other end.
	Digest instance.Digest
	// Payload is shared, and never changed.
	Payload []byte
}

// OfVote addresses a vote to an instance.
func OfVote(slot Slot, index int, v instance.Vote) Message {
	return Message{Kind: Kind(v.Kind), Bits: v.Bits, Slot: slot, Index: index, Round: v.Round, Digest: v.Digest, Payload: v.Payload}
}

// Vote returns the vote in a message whose Kind.IsVote.
func (m *Message) Vote() instance.Vote {
	return instance.Vote{Kind: instance.Kind(m.Kind), Bits: m.Bits, Round: m.Round, Digest: m.Digest, Payload: m.Payload}
}

// The causes of a session's end for which the peer is to blame.
var (
	ErrBadFrame = errors.New("bad frame")
	ErrBacklog  = errors.New("peer is not reading")
)
