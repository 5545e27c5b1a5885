package replica

import (
	"fmt"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// A node links with the members of one epoch, the trusted one, and counts all words among them. It
// votes while its chain is in that epoch. Otherwise it only follows: as a newcomer, whose invitation
// is ahead of its chain, or after it has slept, when its chain is ahead of the members that it knew.
// It never trusts an epoch that it just passes through, since those members' keys may have leaked.

// Membership is what a replica knows of the members. Nothing in it is ever changed.
type Membership struct {
	Trusted *chain.Epoch
	// Newest is the epoch of the chain's next block, which has a lineage.
	Newest *chain.Epoch
	// Settled is the epoch whose former members are turned away. It has a lineage.
	Settled *chain.Epoch
	// Ballot is the trusted epoch's, and nil unless the node votes there.
	Ballot *chain.Ballot
}

// Membership describes the replica as it is now. A [Commit] has it whenever it has changed.
func (r *Replica) Membership() Membership {
	m := Membership{Trusted: r.peers.epoch, Newest: r.chain.Epoch(), Settled: r.settledEpoch()}
	if r.votes {
		m.Ballot = r.chain.Ballot()
	}
	return m
}

// trustedAtStart returns the later of the stored epoch and the invitation's.
func (cfg *Config) trustedAtStart(marks *store.Marks) *chain.Epoch {
	if cfg.Invitation != nil && cfg.Invitation.Number > marks.EpochNumber() {
		return cfg.Invitation
	} else if marks.Epoch != nil {
		return marks.Epoch
	}
	return cfg.Rules().Founding()
}

// isOutdated reports whether the chain has reached the end of the trusted epoch.
func (r *Replica) isOutdated() bool { return r.chain.Epoch().Number > r.peers.epoch.Number }

// followEpochs applies the rules of membership to the chain as it is.
func (r *Replica) followEpochs() {
	newest := r.chain.Epoch()
	if r.votes && !r.chain.Ballot().IsDecided() {
		return
	}
	switch r.checkInvitation(newest); {
	case r.err != nil:
	case newest.HasRemoved(r.cfg.Group.Self):
		r.commit.Finished = append(r.commit.Finished, r.sender.failAll(true)...)
	case r.isOutdated() && r.hasBegun(newest), !r.votes && newest.Number == r.peers.epoch.Number:
		r.enter(newest)
	}
	if r.votes {
		r.agreements.followBallot(r.chain.Ballot())
	}
}

// checkInvitation stops the replica if its chain shows the invitation to be wrong.
func (r *Replica) checkInvitation(newest *chain.Epoch) {
	invited := r.cfg.Invitation
	if invited == nil || newest.Number < invited.Number && r.height() < invited.Since {
		return
	}
	if e := newest.At(invited.Number); e == nil || !e.Matches(invited) {
		r.err = fmt.Errorf("the invitation %w: there, epoch %d does not begin after block %d, with that hash and those members; "+
			"ask a member for another, with `cluster invite`", ErrOtherInvitation, invited.Number, invited.Since)
	}
	r.cfg.Invitation = nil
}

// hasBegun reports whether to go over to a later epoch: because a correct peer is there, or because it
// is the next and n−t members are at its start. Either way anyone can fetch the last block of the trusted
// epoch from t+1 correct members, so no vote is needed there any more. Peers that are beyond it do not
// count, since it may be long over.
func (r *Replica) hasBegun(e *chain.Epoch) bool {
	inIt, reached := 0, 1
	for k := range r.peers.linked.All() {
		p := &r.peers.all[k]
		if p.epoch == e.Number {
			inIt++
		}
		if p.epoch <= e.Number && p.height >= e.Since {
			reached++
		}
	}
	return inIt >= r.group.OneCorrect() || e.Number == r.peers.epoch.Number+1 && reached >= r.group.Quorum()
}

// enter starts to vote in the epoch of the chain's next block.
func (r *Replica) enter(e *chain.Epoch) {
	r.stopVoting()
	if e.Number != r.peers.epoch.Number {
		r.reseat(e)
	}
	r.turn()
	r.takeSeat()
	r.marks.Epoch, r.marks.Streams, r.marks.Forgotten, r.marks.Floors[message.LaneLog] = e, r.history.head().Next, nil, r.height()+1
	for lane := message.LaneQuorum; lane < message.LaneBatch; lane++ {
		r.marks.SetFloor(lane, r.marks.Floors[lane], e.FirstSlots[lane])
	}
	if !r.isFenced() {
		r.marks.Fence = 0
	}
	r.renewVotingParts()
	r.agreements.resume(nil)
	r.sender.beginEpoch(r.shared, r.streams.next(r.group.Self))
	for k := range r.peers.linked.All() {
		r.peers.admitVoter(k)
	}
	r.journal, r.commit.Write = nil, true
	r.lowerFence()
	r.announceSoon()
	held := r.held
	r.held = nil
	for _, q := range held {
		r.Request(q)
	}
}

// takeSeat is for a chain that is in the trusted epoch.
func (r *Replica) takeSeat() {
	e := r.chain.Seats()
	r.peers.epoch, r.rules, r.machines.epoch, r.votes = e, r.chain.Rules, e.Number, true
	for lane, first := range e.FirstSlots {
		r.marks.Floors[lane] = max(r.marks.Floors[lane], first)
	}
	r.marks.Floors[message.LaneLog] = max(r.marks.Floors[message.LaneLog], e.Since+1)
}

// turn leaves an epoch that has ended, and which a correct member has left.
func (r *Replica) turn() {
	if r.chain.HasEnded() {
		r.stopVoting()
		r.chain.Turn()
		r.history.replaceHead(r.chain.Anchor())
	}
}

// stopVoting drops all machines, for an epoch in which none is needed any more. The calls that
// have had no result wait for the next.
func (r *Replica) stopVoting() {
	if !r.votes {
		return
	}
	for k := range r.group.N {
		r.peers.expectBack(k, r.clock.now)
	}
	r.held = r.agreements.takeCalls()
	r.forEachSlot(r.slots.retire)
	r.streams.retire(slices.Repeat([]uint64{never}, r.group.N))
	r.renewVotingParts()
	r.sender.beginEpoch(r.shared, 0)
	r.votes, r.peers.voters, r.approvals.sent, r.approvals.pending = false, instance.Set{}, nil, nil
}

func (r *Replica) renewVotingParts() {
	results := r.agreements.results
	r.streams, r.slots = newStreams(r.shared), newSlots(r.shared)
	r.agreements = newAgreements(r.slots)
	r.agreements.results = results
}

// reseat goes over to another epoch's members. All sessions start afresh, as they do at the peers
// when those see the new epoch in a message.
func (r *Replica) reseat(to *chain.Epoch) {
	from := r.peers.epoch
	r.farewell = nil
	for k, p := range r.peers.all {
		if p.up {
			r.bidFarewell(r.peers.numbers[k], to)
		}
	}
	r.peers.reseat(to)
	r.group = r.peers.Group
	n := r.group.N
	r.pace.reseat(n)
	r.keeper.reseat(from, to)
	r.jump.gone, r.jump.transfer = make([]uint64, n), nil
	r.catchUp = newCatchUp(r.shared)
	r.repairs.reseat(r.group)
	r.barrier.reseat()
	r.states.reseat()
	r.clocks.members, r.clocks.errors = make([]peerClock, n), nil
	r.departure = departure{}
}

// onEpochEnd is for a chain that has reached or passed the end of the trusted epoch. A fence that was
// not passed by then says nothing about later epochs, since it rests on this one's members.
func (r *Replica) onEpochEnd(wasFenced bool) {
	if wasFenced && !r.isBlank() {
		r.marks.Fence = maxHeight
	}
	r.announceAt = max(r.clock.now, 1) // the others wait for it
}

// admitsEpoch takes the epoch in a peer's message, and reports whether that message counts.
func (r *Replica) admitsEpoch(from int, m *message.Message) bool {
	p := &r.peers.all[from]
	switch kind := m.Kind; {
	case kind == message.Vouch, kind == message.Header, kind == message.Part, kind == message.Gone, kind == message.Snapshot:
		return true // they come from the store, by a way of their own
	case m.Epoch < p.epoch:
		return false
	case m.Epoch > p.epoch: // also in its first message: it may have heard this node, and then have gone over
		outbox, serves := p.outbox, p.serves
		r.peers.expectBack(from, r.clock.now)
		if own := r.peers.epoch.Number; p.epoch == own || m.Epoch == own {
			r.beginSession(from)
		} else { // no vote has passed, and a liar must not wake all machines with each frame
			r.resetNotices(from, true)
		}
		p.outbox, p.serves = outbox, serves
	}
	p.epoch = m.Epoch
	return !m.Kind.IsForVoters() || r.standby != nil || r.votes && m.Epoch == r.peers.epoch.Number
}

// areAhead reports whether a correct peer has left the trusted epoch, and so sends no more votes.
func (r *Replica) areAhead() bool { return r.peers.ahead().Len() >= r.group.OneCorrect() }
