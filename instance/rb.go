package instance

import (
	"slices"
	"time"
)

// RB is Bracha's reliable broadcast from one sender, with digests. Correct
// members deliver the same payload or none; all deliver once one does; and a
// correct sender's payload is delivered.
//
// Two sets of more than (n+t)/2 ECHOs share a correct member, who echoes once,
// so correct members are READY for one digest only. t+1 READYs include a correct
// one and may be joined. 2t+1 include t+1 correct ones, which all will join.
//
// A member echoes only a payload that it holds, so t+1 correct members can
// answer a FETCH for any digest that may be delivered.
type RB struct {
	group    Group
	sender   int
	patience time.Duration

	held            *Delivery // the payload that this member echoed
	echoes, readies tally
	answered        Set

	agreed    *Digest // has 2t+1 READYs
	delivered bool

	asked      Set
	turn       int  // how far past the sender the member asked last is
	fetchTimer int  // tag of the latest timer
	mayFetch   bool // no timer is running: ask the next holder as soon as there is one
}

// fetchRetry is how long one holder has to answer before the next is asked too.
const fetchRetry = 100 * time.Millisecond

// NewRB returns the reliable broadcast whose payload comes from sender. Votes
// overtake payloads, so a member that lacks an agreed payload gives the sender's
// INIT the time patience before it fetches a second copy.
func NewRB(g Group, sender int, patience time.Duration) *RB {
	return &RB{group: g, sender: sender, patience: patience}
}

// Clone returns an independent copy.
func (r *RB) Clone() *RB {
	clone := *r
	clone.echoes, clone.readies = r.echoes.clone(), r.readies.clone()
	return &clone
}

// Broadcast starts the broadcast. It does nothing at any member but the sender,
// nor a second time.
func (r *RB) Broadcast(payload []byte, out *Output) {
	if r.group.Self != r.sender || r.held != nil {
		return
	}
	vote := Vote{Kind: Init, Digest: Sum(payload), Payload: payload}
	out.broadcast(vote)
	r.Receive(r.sender, vote, out)
}

// Recall restores a vote that this member sent before it crashed. Recall them
// all before any other event, in the order in which they were sent.
func (r *RB) Recall(vote Vote, out *Output) {
	switch vote.Kind {
	case Init, Echo:
		r.held = &Delivery{vote.Digest, vote.Payload}
		r.echoes.add(r.group.Self, vote.Digest)
	case Ready:
		r.readies.add(r.group.Self, vote.Digest)
	default:
		return
	}
	r.act(vote.Digest, out)
}

// Receive takes a vote from a peer.
func (r *RB) Receive(from int, vote Vote, out *Output) {
	switch vote.Kind {
	case Init:
		r.onInit(from, vote, out)
	case Echo:
		r.count(&r.echoes, from, vote.Digest, out)
	case Ready:
		r.count(&r.readies, from, vote.Digest, out)
	case Fetch:
		if r.held != nil && r.held.Digest == vote.Digest && r.answered.Add(from) {
			out.Sends = append(out.Sends, Send{from, Vote{Kind: Answer, Digest: vote.Digest, Payload: r.held.Payload}})
		}
	case Answer:
		r.onAnswer(from, vote, out)
	default:
		out.blame(from, MalformedVote)
	}
}

// Timeout takes the expiry of a timer.
func (r *RB) Timeout(tag int, out *Output) {
	if r.agreed != nil && tag == r.fetchTimer {
		r.mayFetch = true
		r.fetch(out)
	}
}

// Reconnected says that a FETCH or an ANSWER to or from peer may have been lost.
func (r *RB) Reconnected(peer int, out *Output) {
	r.asked.Remove(peer)
	r.answered.Remove(peer)
	r.fetch(out)
}

func (r *RB) onInit(from int, vote Vote, out *Output) {
	switch {
	case from != r.sender:
		out.blame(from, WrongSender)
	case r.held == nil:
		r.held = &Delivery{vote.Digest, vote.Payload}
		out.broadcast(Vote{Kind: Echo, Digest: vote.Digest, Payload: vote.Payload})
		r.count(&r.echoes, r.group.Self, vote.Digest, out)
	case r.held.Digest != vote.Digest:
		out.blame(from, ConflictingVote)
	}
}

func (r *RB) onAnswer(from int, vote Vote, out *Output) {
	switch {
	case r.agreed == nil: // asked for before a crash
	case vote.Digest != *r.agreed:
		out.blame(from, ConflictingVote)
	default:
		r.deliver(&Delivery{vote.Digest, vote.Payload}, out)
	}
}

func (r *RB) count(votes *tally, from int, d Digest, out *Output) {
	if !votes.add(from, d) {
		out.blame(from, ConflictingVote)
		return
	}
	r.act(d, out)
}

func (r *RB) act(d Digest, out *Output) {
	g := r.group
	if !r.readies.voted.Has(g.Self) &&
		(r.echoes.of(d).Len() >= g.EchoQuorum() || r.readies.of(d).Len() >= g.OneCorrect()) {
		r.readies.add(g.Self, d)
		out.broadcast(Vote{Kind: Ready, Digest: d})
	}
	justAgreed := r.agreed == nil && r.readies.of(d).Len() >= g.MostlyCorrect()
	if justAgreed {
		r.agreed = new(d)
	}
	switch {
	case r.agreed == nil:
	case r.held != nil && r.held.Digest == *r.agreed:
		r.deliver(r.held, out)
	case justAgreed && r.held == nil && r.patience > 0:
		r.wait(r.patience, out)
	default:
		r.mayFetch = r.mayFetch || justAgreed
		r.fetch(out)
	}
}

func (r *RB) deliver(d *Delivery, out *Output) {
	if !r.delivered {
		r.delivered = true
		out.Delivery = d
	}
}

// fetch asks one more of the members that echoed. They take turns, or one that
// keeps reconnecting would be the only one asked. The sender comes last: it has
// already failed to send the payload once.
func (r *RB) fetch(out *Output) {
	if r.delivered || !r.mayFetch {
		return
	}
	holders := r.echoes.of(*r.agreed)
	for range r.group.N {
		r.turn = (r.turn + 1) % r.group.N
		member := (r.sender + r.turn) % r.group.N
		if holders.Has(member) && r.asked.Add(member) {
			out.Sends = append(out.Sends, Send{member, Vote{Kind: Fetch, Digest: *r.agreed}})
			r.wait(fetchRetry, out)
			return
		}
	}
}

func (r *RB) wait(d time.Duration, out *Output) {
	r.mayFetch = false
	r.fetchTimer++
	out.Timers = append(out.Timers, Timer{d, r.fetchTimer})
}

// tally counts the senders of one kind of RB vote, by digest. Each member counts
// once, so it holds at most n digests.
type tally struct {
	voted   Set
	digests []backers
}

type backers struct {
	digest  Digest
	members Set
}

func (t tally) clone() tally { return tally{t.voted, slices.Clone(t.digests)} }

// add counts a vote, unless the member has voted for another digest.
func (t *tally) add(member int, d Digest) (consistent bool) {
	if !t.voted.Add(member) {
		return t.of(d).Has(member)
	}
	i := t.index(d)
	if i < 0 {
		i = len(t.digests)
		t.digests = append(t.digests, backers{digest: d})
	}
	t.digests[i].members.Add(member)
	return true
}

// of returns the members that voted for d.
func (t *tally) of(d Digest) Set {
	if i := t.index(d); i >= 0 {
		return t.digests[i].members
	}
	return Set{}
}

func (t *tally) index(d Digest) int {
	for i := range t.digests {
		if t.digests[i].digest == d {
			return i
		}
	}
	return -1
}
