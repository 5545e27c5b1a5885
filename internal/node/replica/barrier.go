package replica

import (
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

// barrier finds a height that is no lower than any which a correct member has committed.
//
// In a round, each member answers with its reach: the highest height that it has committed or cast
// an AUX in. A commit takes the AUX of n−t members, and any n−t answers include a correct one of
// those. So the round ends once n−t answers are at or below this node's height.
type barrier struct {
	peers *peers
	clock *clock
	nonce uint64

	round               uint64 // the last that has begun
	isRunning, isWanted bool
	begunAt             time.Duration
	asked               instance.Set // in this round and session
	answers             []uint64     // by member
	needed              uint64       // the height that n−t of them do not exceed

	askers    instance.Set // peers that wait for an answer
	questions []uint64     // the last of each
}

// Passage says that the rounds of barriers up to Round have ended. Their callers may read once
// the application has applied Height.
type Passage struct{ Round, Height uint64 }

// Barrier returns the round that serves a caller who has come before this call. That is always the
// next to begin, since the answers in a running one may be older than the caller.
func (r *Replica) Barrier() (round uint64) {
	r.barrier.isWanted = true
	return r.barrier.round + 1
}

func (b *barrier) begin() {
	b.round, b.isRunning, b.isWanted, b.begunAt = b.round+1, true, false, b.clock.now
	b.asked, b.answers, b.needed = instance.Set{}, slices.Repeat([]uint64{never}, b.peers.N), never
}

// reseat has a running round begin again, since its answers were another epoch's.
func (b *barrier) reseat() {
	b.isWanted, b.isRunning = b.isWanted || b.isRunning, false
	b.askers, b.questions = instance.Set{}, make([]uint64, b.peers.N)
}

func (b *barrier) resetSession(k int) {
	b.asked.Remove(k)
	b.askers.Remove(k)
}

func (b *barrier) onQuestion(from int, m *message.Message) {
	b.askers.Add(from)
	b.questions[from] = m.Slot.Number
}

func (b *barrier) onAnswer(from int, m *message.Message) {
	if b.isRunning && b.asked.Has(from) && m.Slot.Number == b.nonce+b.round {
		b.note(from, message.ReachIn(m))
	}
}

// note keeps a member's lowest answer. It is asked in each session, and any answer will do.
func (b *barrier) note(k int, reach uint64) {
	if reach < b.answers[k] {
		b.answers[k] = reach
		b.needed = slices.Sorted(slices.Values(b.answers))[b.peers.Quorum()-1]
	}
}

func (b *barrier) ask(k int) {
	if b.isRunning && b.asked.Add(k) {
		b.peers.send(k, message.Message{Kind: message.GetReach, Slot: logSlot(b.nonce + b.round)})
	}
}

func (b *barrier) answer(k int, reach uint64) {
	b.askers.Remove(k)
	b.peers.send(k, message.ReachOf(b.questions[k], reach))
}

// reach is the highest height that may have been committed with this member's help. One that is
// fenced cannot know it.
func (r *Replica) reach() uint64 {
	reach := max(r.height(), r.peers.epoch.Since) // with an invitation it has given up its earlier votes
	for s := range r.heights(reach) {
		if s.reach[r.group.Self] > 0 {
			reach = s.id.Number
		}
	}
	return reach
}

// passBarriers begins and ends rounds.
//
// A correct member may have voted in a height that nobody else has a reason to open. If the round
// cannot do without its answer, the others are invited there.
func (r *Replica) passBarriers() {
	for b := &r.barrier; b.isRunning || b.isWanted; b.isRunning = false {
		if !b.isRunning {
			b.begin()
		}
		if !r.isFenced() {
			b.note(r.group.Self, r.reach())
		}
		if !r.votes || r.chain.HasEnded() { // these members' answers say nothing of the next epoch
			return
		}
		if b.needed > r.height() {
			if b.needed <= r.active && r.clock.due(max(b.begunAt, r.committedAt)+r.pace.roundTrip()) {
				r.invite(b.needed)
			}
			return
		}
		r.commit.Passage = Passage{b.round, b.needed}
	}
}

// flushBarriers gives a peer at most one answer, however many questions it has sent.
func (r *Replica) flushBarriers(k int) {
	if r.barrier.ask(k); r.barrier.askers.Has(k) && !r.isFenced() {
		r.barrier.answer(k, r.reach())
	}
}
