package replica

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
)

// height is the part of a slot that only the log's heights have.
type height struct {
	joined  instance.Set // peers that have opened it
	invited bool         // by a member that rejoins, or waits at a barrier
	wasOpen bool         // before a restart
	// covered has, for each stream, the number below which the proposals here name it.
	covered []uint64
	waiting instance.Set // members whose delivered proposals the reduction has yet to get

	cast                 [message.Aux + 1]int // this member's votes, by kind
	decided              int
	openedAt, proposedAt time.Duration
	crowdedAt            time.Duration // when 2t peers had joined it: with this node, all correct ones follow those
	graceAt              time.Duration // 0 until n−t instances have decided
	inGrace              bool
}

func logSlot(height uint64) message.Slot { return message.Slot{Lane: message.LaneLog, Number: height} }

func (r *Replica) at(height uint64) *slot { return r.slots.byID[logSlot(height)] }

func (r *Replica) addHeight(h uint64) *slot {
	r.active = max(r.active, h)
	s := r.slots.add(logSlot(h))
	s.covered = make([]uint64, r.group.N)
	return s
}

// heights yields the slots of the heights above one, in order.
func (r *Replica) heights(above uint64) iter.Seq[*slot] {
	return func(yield func(*slot) bool) {
		for h := above + 1; h <= r.active; h++ {
			if s := r.at(h); s != nil && !yield(s) {
				return
			}
		}
	}
}

// anchor returns the block that the proposals of an open height build on.
func (r *Replica) anchor(height uint64) *chain.Anchor {
	return r.history.at(max(minus(height, r.w), r.peers.epoch.Since))
}

// lastHeight is the epoch's, as far as that is known.
func (r *Replica) lastHeight() uint64 { return cmp.Or(r.chain.Ballot().End, never) }

// invite asks the peers to run the heights up to one, as far as the pipeline goes. They do while
// empty blocks have been few.
func (r *Replica) invite(height uint64) {
	for k := range r.peers.voters.All() {
		p := &r.peers.all[k]
		if target := min(height, r.height()+r.w, p.height+r.w, r.lastHeight()); target > max(p.invited, p.height) {
			p.invited = target
			r.peers.send(k, message.Message{Kind: message.Join, Slot: logSlot(target)})
		}
	}
}

// noteVote learns from a peer's vote that it has opened a height, and what it names there.
// It reports false for a proposal that is too large to be echoed.
func (r *Replica) noteVote(s *slot, from int, m *message.Message) bool {
	proposes := m.Kind == message.Init && m.Index == from
	if m.Kind == message.Init && len(m.Payload) > chain.MaxProposal && !r.anchor(min(s.id.Number, r.height()+r.w)).Old {
		return false // format 1 had batches here, and is over
	}
	if (proposes || machine.RoleOf(m.Kind) != machine.RB) && s.joined.Add(from) {
		if s.joined.Len() == r.group.OneCorrect() {
			s.openedAt = max(s.openedAt, r.clock.now-r.pace.quorumTime/2) // until now, this node may have been alone
		}
		if s.joined.Len() == 2*r.group.T() {
			s.crowdedAt = r.clock.now
		}
	}
	if proposes && s.instances[from].announced == nil && len(m.Payload) <= chain.MaxProposal {
		if p, err := chain.ParseProposal(m.Payload, m.Digest, r.group.N); err == nil {
			s.announce(from, p.Names)
		}
	}
	return true
}

func (s *slot) announce(k int, names []chain.Name) {
	m := &s.instances[k]
	if m.announced = names; m.decision == nil || m.decision.Bit == 1 {
		for _, name := range names {
			s.covered[name.Member] = max(s.covered[name.Member], name.Last+1)
		}
	}
}

// recount works covered out again, without the proposals that are left out.
func (s *slot) recount() {
	clear(s.covered)
	for k := range s.instances {
		s.announce(k, s.instances[k].announced)
	}
}

// onHeightOutput follows up what a height's machine has put out.
func (r *Replica) onHeightOutput(s *slot, t *machine.Task) {
	k, out, now := t.Index, &t.Output, r.clock.now
	if out.Delivery != nil && !s.excluded.Has(k) {
		if s.waiting.Add(k); out.Verdict.Valid {
			s.instances[k].unmet = slices.Clone(out.Verdict.Proposal.Names)
		}
	}
	if out.Delivery != nil && k == r.group.Self && s.proposedAt != 0 {
		r.pace.observeBroadcast(now - s.proposedAt)
	}
	if out.Decision == nil {
		return
	}
	if k == r.group.Self {
		r.wasLeftOut = out.Decision.Bit == 0
	}
	if out.Decision.Bit == 0 && s.instances[k].announced != nil {
		s.recount()
	}
	switch {
	case s.graceAt == 0 && s.decided >= r.group.Quorum():
		s.graceAt = now + r.pace.observe(now-s.openedAt)
	case s.graceAt != 0 && now > s.graceAt && k != r.group.Self && !r.history.head().Excluded.Has(k):
		r.pace.charge(k, now-s.graceAt)
	}
}

// advanceHeight gives an open height's reduction the proposals that have become valid.
//
// A proposal never fails on a name: it waits until what that stands for is delivered here. If
// a correct member has delivered it, all will, so all accept the same proposals in the end.
func (r *Replica) advanceHeight(s *slot) {
	next := r.history.at(min(r.height(), s.id.Number-1)).Next
	for k := range s.waiting.All() {
		m := &s.instances[k]
		valid := m.verdict.Valid && m.verdict.Proposal.Anchor == r.anchor(s.id.Number).Hash
		m.unmet = slices.DeleteFunc(m.unmet, func(name chain.Name) bool { return !valid || r.streams.meets(name, next) })
		if len(m.unmet) == 0 {
			s.waiting.Remove(k)
			r.slots.deliver(s, k, valid)
		} else if m.verdict.Proposal.Early && r.clock.due(m.deliveredAt+r.pace.quick()) {
			r.slots.giveUp(s, k) // its batch may be slow or never come, and the height may need its instance for a quorum
		}
	}
	if s.inGrace && s.decided < r.group.N && r.clock.due(s.graceAt) {
		s.inGrace = false
		r.slots.reduce(s, s.reduction.GraceOver)
	}
}
