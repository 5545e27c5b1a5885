package replica

import (
	"slices"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/internal/node/store"
)

// resume takes up the stored chain, and binds the machines to the stored votes.
// What peers sent is not stored: they send it again on the next connection.
func (r *Replica) resume(st store.Store) error {
	if err := r.chain.Resume(st); err != nil {
		return err
	}
	votes, marks := st.Recovered()
	r.marks, r.application.applied = marks, r.chain.Height()
	if r.cfg.Rejoin && r.chain.Height() == 0 && len(votes) == 0 && marks.Fence == 0 {
		r.marks.Fence = store.FenceUnknown
	}
	r.marks.Floors[message.LaneLog] = max(marks.Floors[message.LaneLog], minus(r.chain.Height(), r.w)+1)
	if err := r.resumeHistory(st); err != nil {
		return err
	}
	r.marks.Streams, r.sender.next = r.history.at(r.floor()).Next, r.streams.next(r.group.Self)
	var singles []message.Message
	for i := range votes {
		switch m := &votes[i]; {
		case r.marks.Retired(m.Slot, m.Index):
		case m.Slot.Lane == message.LaneLog:
			r.recallHeight(m)
		case m.Slot.Lane != message.LaneBatch:
			singles = append(singles, *m)
		default:
			if r.streams.recall(m); m.Kind == message.Init && m.Slot.Number >= r.sender.next {
				r.sender.recall(m.Slot.Number, m.Payload)
			}
		}
	}
	r.agreements.resume(singles)
	return nil
}

// resumeHistory reads the blocks that heights which have not retired refer to.
func (r *Replica) resumeHistory(st store.Store) error {
	if first := minus(r.chain.Height(), 2*r.w+1); first > 0 {
		r.history = history{height: first - 1}
	}
	for h := r.history.height + 1; h <= r.chain.Height(); h++ {
		header, anchor, err := r.chain.Stored(st, h)
		if err != nil {
			return err
		}
		if r.history.add(anchor); h > r.floor() {
			r.streams.commit(header)
		}
	}
	if fence := r.marks.Fence; fence > 0 && fence <= r.height() {
		_, anchor, err := r.chain.Stored(st, fence)
		r.streams.forgotten = anchor.Next
		return err
	}
	return nil
}

func (r *Replica) recallHeight(m *message.Message) {
	s := r.at(m.Slot.Number)
	if s == nil {
		s = r.addHeight(m.Slot.Number)
	}
	if m.Kind == message.Init || machine.RoleOf(m.Kind) != machine.RB {
		s.wasOpen = true
	}
	if m.Kind == message.Init {
		if p, err := chain.ParseProposal(m.Payload, m.Digest, r.group.N); err == nil {
			s.announce(m.Index, p.Names)
		}
	}
	r.slots.recall(s, m)
}

// lowerFence bounds the heights at which this member voted before it lost its
// data; until it has passed them it counts as one of the t faulty members.
//
// If it had committed height h, then n−2t correct peers have committed h−W, so at
// most 2t−1 peers claim less, and the 2t-th lowest claim is at least h−W. It voted
// up to h+2W at most. Each further claim can only lower the bound, and once all
// correct peers have spoken, no liar can keep it high. Peers that are fenced too
// have no say: with more than t of them, the bound would be too low.
func (r *Replica) lowerFence() {
	if !r.isFenced() {
		return
	}
	var claims []uint64
	for k := range r.peers.linked.All() {
		if p := &r.peers.all[k]; !p.fenced {
			claims = append(claims, p.height)
		}
	}
	slices.Sort(claims)
	if rank := max(2*r.group.T(), 1); len(claims) >= rank {
		if fence := max(claims[rank-1]+3*r.w, r.height()); fence < r.marks.Fence {
			r.marks.Fence, r.commit.Write = fence, true
		}
	}
	if r.marks.Fence == r.height() {
		r.streams.passFence()
	}
}

// approachFence asks the peers to run the heights up to the fence, which an idle
// cluster would never reach.
func (r *Replica) approachFence() {
	if !r.isFenced() || r.marks.Fence == store.FenceUnknown {
		return
	}
	for k := range r.peers.linked.All() {
		p := &r.peers.all[k]
		if target := min(r.marks.Fence, r.height()+r.w, p.height+r.w); target > max(p.invited, p.height) {
			p.invited = target
			r.peers.send(k, message.Message{Kind: message.Join, Slot: logSlot(target)})
		}
	}
}
