package harness

import (
	"fmt"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/wire"
)

// Vote is what a message binds its sender to.
type Vote struct {
	Kind         wire.Kind
	Slot         wire.Slot
	Index, Round int
	Bits         instance.Bits
	Digest       [32]byte
}

// VoteOf returns the vote in a message, if it has one.
func VoteOf(m wire.Message) (Vote, bool) {
	return Vote{m.Kind, m.Slot, m.Index, m.Round, m.Bits, m.Digest}, m.Kind.IsVote() && m.Kind != wire.Fetch && m.Kind != wire.Answer
}

// Votes holds one member to what it has voted. The zero value has seen nothing.
type Votes struct {
	// answers has each vote under its question: the vote without its value.
	answers  map[Vote]Vote
	repeated int
	// lost is the highest height of a vote from before a loss of data.
	highest, lost uint64
}

// Add reports a vote that conflicts with an earlier one, or could with a lost one.
func (v *Votes) Add(vote Vote) error {
	question := vote
	if vote.Kind != wire.Est { // a member may send both estimates
		question.Bits, question.Digest = 0, [32]byte{}
	}
	earlier, voted := v.answers[question]
	switch {
	case voted && earlier != vote:
		return fmt.Errorf("the vote %+v conflicts with %+v", vote, earlier)
	case v.lost > 0 && vote.Slot.Number <= v.lost:
		return fmt.Errorf("%+v: the node voted up to height %d before it lost its data", vote, v.lost)
	case voted:
		v.repeated++
	case v.answers == nil:
		v.answers = make(map[Vote]Vote)
	}
	v.answers[question], v.highest = vote, max(v.highest, vote.Slot.Number)
	return nil
}
