package instance

import "slices"

// Binary is one binary consensus: the paper's Psync (Figure 2) or, without the
// coordinator and the timers, its safe algorithm (Figure 1). Correct members
// decide the same value, one that a correct member proposed. Under Psync they all
// decide once the network is timely.
//
// Two quorums of n−t AUX messages share a correct member, so no round ends with
// values {0} at one member and {1} at another. If a member decides v, the round's
// parity, all others therefore leave that round with the estimate v, whether they
// saw {v} or {0,1}, and BV-broadcast lets no other value in again.
type Binary struct {
	group    Group
	timeouts Timeouts // nil in the safe algorithm

	rounds    []round
	current   int // 0 until this member proposes
	waiting   wait
	est       Bit
	decidedIn int

	// Timers of mini-rounds below this one have expired, or need no waiting for.
	timersOver int
}

// wait is the line at which the algorithm stands.
type wait uint8

const (
	forProposal    wait = iota
	forBinValues        // (New1)
	forCoordinator      // (M-05)
	forAuxQuorum        // (New4)
	forValues           // (M-07)
	forDissent          // (Opt2)
	halted
)

// NewPsync returns a binary consensus that is safe, and live in a timely network.
// If timeouts is nil it uses [DefaultTimeouts].
func NewPsync(g Group, timeouts Timeouts) *Binary {
	if timeouts == nil {
		timeouts = DefaultTimeouts
	}
	return &Binary{group: g, timeouts: timeouts}
}

// NewSafe returns the algorithm of Figure 1, which is safe, may never decide, and
// never stops, except in a group of one: there its rounds would take no time.
func NewSafe(g Group) *Binary { return &Binary{group: g} }

// Clone returns an independent copy.
func (b *Binary) Clone() *Binary {
	clone := *b
	clone.rounds = slices.Clone(b.rounds)
	return &clone
}

// Propose starts the consensus with the value v. Only the first proposal counts.
func (b *Binary) Propose(v Bit, out *Output) {
	if b.waiting == forProposal {
		b.est = v // (01)
		b.nextRound(out)
		b.advance(out)
	}
}

// Accept is the reduction's fast path. A valid value was RB-delivered, which puts
// 1 into the first round's bin_values at every correct member. Unless this member
// has proposed already, it proposes 1 without a BV-broadcast (Opt1).
func (b *Binary) Accept(out *Output) {
	if b.waiting == forProposal {
		b.est, b.current, b.waiting = 1, 1, forBinValues
	}
	b.Deliver(RoundBit{1, 1}, out)
}

// Deliver adds a BV-delivered value to its round's bin_values (14).
func (b *Binary) Deliver(v RoundBit, out *Output) {
	r := b.round(v.Round)
	if r.binValues == 0 {
		r.first = v.Bit
	}
	r.binValues |= v.Bit.Set()
	b.advance(out)
}

// Reached says that t+1 members have sent an EST for round. A correct one is that
// far, so this member waits for no earlier timer: the appendix's catch-up rule.
func (b *Binary) Reached(round int, out *Output) {
	b.skipTimersBelow(firstHalf(round))
	b.advance(out)
}

// Timeout takes the expiry of a timer.
func (b *Binary) Timeout(tag int, out *Output) {
	b.skipTimersBelow(tag + 1)
	b.advance(out)
}

// Recall restores an AUX or a COORD that this member sent before it crashed.
// Recall them all before any other event. The machine then goes through the
// rounds again from the first, and keeps to these votes.
func (b *Binary) Recall(vote Vote, out *Output) { b.Receive(b.group.Self, vote, out) }

// Receive counts an AUX or a COORD.
func (b *Binary) Receive(from int, vote Vote, out *Output) {
	_, single := vote.Bits.Single()
	switch {
	case vote.Round < 1:
		out.blame(from, MalformedVote)
	case vote.Kind == Aux && (single || vote.Bits == Both):
		b.onAux(from, vote, out)
	case vote.Kind == Coord && single:
		b.onCoord(from, vote, out)
	default:
		out.blame(from, MalformedVote)
	}
	b.advance(out)
}

func (b *Binary) onAux(from int, vote Vote, out *Output) {
	r := b.round(vote.Round)
	if earlier := r.auxOf(from); earlier != 0 && earlier != vote.Bits {
		out.blame(from, ConflictingVote)
		return
	}
	r.aux[vote.Bits].Add(from)
	if r.auxSenders() >= b.group.OneCorrect() {
		b.skipTimersBelow(secondHalf(vote.Round))
	}
}

func (b *Binary) onCoord(from int, vote Vote, out *Output) {
	if from != b.group.Coordinator(vote.Round) {
		out.blame(from, WrongSender)
		return
	}
	r := b.round(vote.Round)
	if r.coord != 0 && r.coord != vote.Bits {
		out.blame(from, ConflictingVote)
		return
	}
	r.coord = vote.Bits
}

// advance runs the algorithm until it has to wait.
func (b *Binary) advance(out *Output) {
	for b.waiting != forProposal && b.waiting != halted {
		if !b.step(b.round(b.current), out) {
			return
		}
	}
}

// step goes from one wait to the next, and reports whether it could.
func (b *Binary) step(r *round, out *Output) bool {
	switch {
	case b.waiting == forBinValues && r.binValues != 0: // (05), (New1)
		b.setTimer(firstHalf(r.number), out)
		b.coordinate(r, out)
		b.waiting = forCoordinator
	case b.waiting == forCoordinator && b.timersOver > firstHalf(r.number): // (M-05)
		b.sendAux(r, out)
		b.waiting = forAuxQuorum
	case b.waiting == forAuxQuorum && r.auxSenders() >= b.group.Quorum(): // (New4)
		b.setTimer(secondHalf(r.number), out)
		b.waiting = forValues
	case b.waiting == forValues && b.timersOver > secondHalf(r.number): // (07), (M-07)
		values := b.values(r)
		if values == 0 {
			return false
		}
		b.conclude(values, out)
	case b.waiting == forDissent && r.binValues == Both: // (Opt2)
		b.nextRound(out)
	default:
		return false
	}
	return true
}

func (b *Binary) nextRound(out *Output) {
	b.current++                                                       // (03)
	out.Estimates = append(out.Estimates, RoundBit{b.current, b.est}) // (04)
	b.waiting = forBinValues
}

// coordinate suggests the first value that entered bin_values (New2).
func (b *Binary) coordinate(r *round, out *Output) {
	if b.isPsync() && b.group.Coordinator(r.number) == b.group.Self && r.coord == 0 {
		r.coord = r.first.Set()
		out.broadcast(Vote{Kind: Coord, Round: r.number, Bits: r.coord})
	}
}

func (b *Binary) sendAux(r *round, out *Output) {
	if r.auxOf(b.group.Self) != 0 { // recalled
		return
	}
	aux := r.binValues
	if b.isPsync() && r.coord&r.binValues != 0 { // (New3)
		aux = r.coord
	}
	r.aux[aux].Add(b.group.Self)
	out.broadcast(Vote{Kind: Aux, Round: r.number, Bits: aux}) // (06), (M-06)
}

// values returns a set that satisfies line 07, or the empty set if none does yet.
func (b *Binary) values(r *round) Bits {
	if own := r.auxOf(b.group.Self); b.isPsync() && r.supports(own, b.group.Quorum()) { // (New5)
		return own
	}
	for values := OnlyZero; values <= Both; values++ {
		if r.supports(values, b.group.Quorum()) {
			return values
		}
	}
	return 0
}

// conclude ends the current round. Deciding is not stopping: the others may need
// this member for two more rounds.
func (b *Binary) conclude(values Bits, out *Output) {
	parity := Bit(b.current % 2)              // (08)
	if v, single := values.Single(); single { // (09)
		b.est = v // (10)
		if v == parity && b.decidedIn == 0 {
			b.decidedIn = b.current
			out.Decision = &RoundBit{b.current, v}
		}
	} else {
		b.est = parity // (11)
	}
	switch {
	case b.isPsync() && b.decidedIn == b.current: // (Opt2)
		b.waiting = forDissent
	case b.isPsync() && b.decidedIn != 0 && b.decidedIn == b.current-2:
		b.waiting = halted
	case b.group.N == 1 && b.decidedIn != 0:
		b.waiting = halted
	default:
		b.nextRound(out)
	}
}

func (b *Binary) isPsync() bool { return b.timeouts != nil }

// Each round has two mini-rounds, with one timer each.
func firstHalf(round int) int  { return 2 * round }
func secondHalf(round int) int { return 2*round + 1 }

func (b *Binary) setTimer(miniRound int, out *Output) {
	if !b.isPsync() || b.timeouts(b.current) <= 0 {
		b.skipTimersBelow(miniRound + 1)
	}
	if b.timersOver <= miniRound {
		out.Timers = append(out.Timers, Timer{b.timeouts(b.current), miniRound})
	}
}

func (b *Binary) skipTimersBelow(miniRound int) { b.timersOver = max(b.timersOver, miniRound) }

// round returns a round's state. The pointer is good until the next call.
func (b *Binary) round(number int) *round {
	for i := len(b.rounds) - 1; i >= 0; i-- {
		if b.rounds[i].number == number {
			return &b.rounds[i]
		}
	}
	b.rounds = append(b.rounds, round{number: number})
	return &b.rounds[len(b.rounds)-1]
}

// round holds what a Binary has heard in one round.
type round struct {
	number    int
	binValues Bits
	first     Bit           // the first value that entered binValues
	coord     Bits          // the coordinator's value, once received
	aux       [Both + 1]Set // the senders of each AUX set
}

// auxOf returns the AUX that member sent, or the empty set.
func (r *round) auxOf(member int) Bits {
	for set := OnlyZero; set <= Both; set++ {
		if r.aux[set].Has(member) {
			return set
		}
	}
	return 0
}

func (r *round) auxSenders() int {
	return r.aux[OnlyZero].Len() + r.aux[OnlyOne].Len() + r.aux[Both].Len()
}

// supports is the predicate of line 07: some quorum of the AUX messages has
// exactly values as its union, and values is within bin_values. Any quorum will
// do, so an AUX outside bin_values blocks nothing, and counts once it is inside.
func (r *round) supports(values Bits, quorum int) bool {
	if values&^r.binValues != 0 {
		return false
	}
	if values != Both {
		return r.aux[values].Len() >= quorum
	}
	mixed := r.aux[Both].Len() > 0 || r.aux[OnlyZero].Len() > 0 && r.aux[OnlyOne].Len() > 0
	return mixed && r.auxSenders() >= quorum
}
