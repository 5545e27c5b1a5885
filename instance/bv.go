package instance

// BV is one round's binary value broadcast. The correct members end up with the
// same bin_values, which is not empty and holds only values that a correct
// member broadcast.
//
// A value is echoed after t+1 votes, so one correct member backs it. It is
// delivered after 2t+1, so t+1 correct members sent it, all will echo it, and
// all will deliver it.
//
// A BV never halts: a slow member may need its echo long after this member's
// binary consensus has.
type BV struct {
	group     Group
	round     int
	senders   [2]Set
	heard     Set
	binValues Bits
}

// NewBV returns the BV-broadcast of a round.
func NewBV(g Group, round int) *BV { return &BV{group: g, round: round} }

// Clone returns an independent copy.
func (b *BV) Clone() *BV {
	clone := *b
	return &clone
}

// Broadcast offers this member's value (BV 01).
func (b *BV) Broadcast(v Bit, out *Output) {
	b.send(v, out)
	b.act(v, out)
}

// Recall restores an EST that this member sent before it crashed.
func (b *BV) Recall(vote Vote, out *Output) { b.Receive(b.group.Self, vote, out) }

// Receive counts an EST.
func (b *BV) Receive(from int, vote Vote, out *Output) {
	v, single := vote.Bits.Single()
	if vote.Kind != Est || vote.Round != b.round || !single {
		out.blame(from, MalformedVote)
		return
	}
	if b.heard.Add(from) && b.heard.Len() == b.group.OneCorrect() {
		out.Reached = b.round
	}
	b.senders[v].Add(from)
	b.act(v, out)
}

func (b *BV) act(v Bit, out *Output) {
	if b.senders[v].Len() >= b.group.OneCorrect() { // (BV 02)
		b.send(v, out) // (BV 03)
	}
	if b.senders[v].Len() >= b.group.MostlyCorrect() && !b.binValues.Has(v) { // (BV 04)
		b.binValues |= v.Set()
		out.BinValues = append(out.BinValues, RoundBit{b.round, v}) // (BV 05)
	}
}

func (b *BV) send(v Bit, out *Output) {
	if b.senders[v].Add(b.group.Self) {
		out.broadcast(Vote{Kind: Est, Round: b.round, Bits: v.Set()})
	}
}
