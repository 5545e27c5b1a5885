package replica

import (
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
	if r.cfg.Rejoin && r.chain.Height() == 0 && len(votes) == 0 && marks.Fence == 0 && marks.Era.ID == 0 {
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
		case m.Slot.Lane == message.LaneLog && m.Slot.Number <= r.marks.Fence: // from an older copy of the folder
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
