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
	r.log.chain = chain.NewState(r.group.N, r.cfg.Identity, r.cfg.KeyHorizon)
	if err := r.log.chain.Resume(st); err != nil {
		return err
	}
	for h := r.pipelineBefore(r.pipelineBefore(r.height())) + 1; h <= r.height(); h++ {
		header, _, err := st.Summary(h)
		if err != nil {
			return err
		}
		r.log.recent = append(r.log.recent, recentBlock{header.Hash, header.Awaited})
	}
	for k := range r.peers {
		r.peers[k].lastProposal = r.height()
	}

	votes, marks := st.Recovered()
	r.marks = marks
	r.marks.Floors[message.LaneLog] = max(marks.Floors[message.LaneLog], r.pipelineBefore(r.height())+1)
	if r.cfg.Rejoin && r.height() == 0 && len(votes) == 0 && marks.Fence == 0 {
		r.marks.Fence = store.FenceUnknown
	}
	for i := range votes {
		r.recall(&votes[i])
	}
	r.resumeBits(votes)
	r.log.heightsChanged = true
	return nil
}

func (r *Replica) recall(m *message.Message) {
	s := r.slots[m.Slot]
	switch {
	case m.Slot.Number < r.marks.Floors[m.Slot.Lane]:
		return
	case s != nil:
	case m.Slot.Lane == message.LaneLog:
		s = r.newSlot(m.Slot)
	default:
		if s = r.joinSlot(m.Slot); s.retired {
			return
		}
	}
	if m.Kind == message.Init {
		s.proposed = true
		if m.Slot.Lane == message.LaneLog {
			r.log.inherited = max(r.log.inherited, m.Slot.Number)
		}
	}
	s.keep(*m)
	r.noteOwnVote(s, m)
	r.post(r.handleAt(s, machine.AddressOf(m)), machine.Event{Type: machine.Recalled, Vote: m.Vote()})
}

// resumeBits proposes again in the lanes that have no reduction to do it. Any own
// EST of round 1 will do: if it was an echo, a correct member proposed that value.
func (r *Replica) resumeBits(votes []message.Message) {
	for _, m := range votes {
		s := r.slots[m.Slot]
		if bit, _ := m.Bits.Single(); s != nil && s.reduction == nil && !s.proposed && m.Kind == message.Est && m.Round == 1 {
			r.proposeBit(s, bit)
		}
	}
}

// lowerFence bounds the heights at which this member voted before it lost its
// data; until it has passed them it counts as one of the t faulty members.
//
// If it had committed height h, then n−2t correct peers have committed h−W, so at
// most 2t−1 peers claim less, and the 2t-th lowest claim is at least h−W. It voted
// up to h+2W at most. Each further claim can only lower the bound, and once all
// correct peers have spoken, no liar can keep it high.
func (r *Replica) lowerFence() {
	if r.marks.Fence <= r.height() {
		return
	}
	var claims []uint64
	for k := range r.peers {
		if r.peers[k].known {
			claims = append(claims, r.peers[k].height)
		}
	}
	if rank := max(2*r.group.T(), 1); len(claims) >= rank {
		slices.Sort(claims)
		if fence := claims[rank-1] + 3*r.w; fence < r.marks.Fence {
			r.marks.Fence, r.commit.Write = fence, true
		}
	}
}

// passFence asks the peers to run the heights up to the fence, which an idle
// cluster would never reach.
func (r *Replica) passFence() {
	if r.marks.Fence <= r.height() || r.marks.Fence == store.FenceUnknown {
		return
	}
	for k := range r.peers {
		p := &r.peers[k]
		if target := min(r.marks.Fence, r.height()+r.w, p.height+r.w); p.known && target > max(p.invited, p.height) {
			p.invited = target
			p.send(message.Message{Kind: message.Join, Slot: logSlot(target)})
		}
	}
}
