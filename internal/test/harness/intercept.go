package harness

import (
	"fmt"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/wire"
)

// Interceptor is a member's network, with hooks that see its traffic first. Each may
// be nil, may block, and is called from many goroutines.
type Interceptor struct {
	wire.Network
	OnJoin    func(wire.Handler)
	OnUp      func(peer int)
	OnReceive func(peer int, msgs []wire.Message)
	OnSend    func(peer int, m wire.Message) (drop bool)
}

// Join implements wire.Network.
func (i Interceptor) Join(cfg wire.Config, h wire.Handler) (wire.Endpoint, error) {
	if i.OnJoin != nil {
		i.OnJoin(h)
	}
	endpoint, err := i.Network.Join(cfg, intercepted{Handler: h, hooks: i})
	return intercepted{Endpoint: endpoint, hooks: i}, err
}

// intercepted is a handler or an endpoint.
type intercepted struct {
	wire.Handler
	wire.Endpoint
	hooks Interceptor
}

func (i intercepted) Up(peer int) {
	if i.hooks.OnUp != nil {
		i.hooks.OnUp(peer)
	}
	i.Handler.Up(peer)
}

func (i intercepted) Receive(peer int, msgs []wire.Message) {
	if i.hooks.OnReceive != nil {
		i.hooks.OnReceive(peer, msgs)
	}
	i.Handler.Receive(peer, msgs)
}

func (i intercepted) Send(peer int, msgs []wire.Message) {
	if i.hooks.OnSend != nil {
		msgs = slices.DeleteFunc(slices.Clone(msgs), func(m wire.Message) bool { return i.hooks.OnSend(peer, m) })
	}
	i.Endpoint.Send(peer, msgs)
}

// Vote is what a message binds its sender to.
type Vote struct {
	Kind         wire.Kind
	Slot         wire.Slot
	Index, Round int
	Bits         instance.Bits
	Digest       [32]byte
	// Epoch is 0 in the log's lane, whose heights go on through all epochs.
	Epoch uint32
}

// VoteOf returns the vote in a message, if it has one.
func VoteOf(m wire.Message) (Vote, bool) {
	if m.Slot.Lane == wire.LaneLog {
		m.Epoch = 0
	}
	return Vote{m.Kind, m.Slot, m.Index, m.Round, m.Bits, m.Digest, m.Epoch}, m.Kind.IsVote() && m.Kind != wire.Fetch && m.Kind != wire.Answer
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
	case v.lost > 0 && vote.Slot.Lane == wire.LaneLog && vote.Slot.Number <= v.lost:
		return fmt.Errorf("%+v: the node voted up to height %d before it lost its data", vote, v.lost)
	case voted:
		v.repeated++
	case v.answers == nil:
		v.answers = make(map[Vote]Vote)
	}
	if v.answers[question] = vote; vote.Slot.Lane == wire.LaneLog {
		v.highest = max(v.highest, vote.Slot.Number)
	}
	return nil
}
