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
	state, err := store.StateAt(st, r.cfg.Rules(), r.cfg.Identity, st.Height())
	if err != nil {
		return err
	}
	votes, marks := st.Recovered()
	trusted := r.peers.epoch
	if state.Epoch().Number == marks.EpochNumber() {
		state.Turn()
	}
	r.chain, r.history = state, history{state.Height(), state.Recent()}
	r.keeper.resume(st, state.Growth())
	r.jump.resume(st)
	r.marks, r.application.applied = marks, r.chain.Height()
	if r.cfg.App != NoApp {
		r.application.applied = min(r.height(), r.cfg.AppHeight)
	}
	if r.cfg.Rejoin && r.chain.Height() == 0 && len(votes) == 0 && marks.Fence == 0 && marks.Era.ID == 0 {
		r.marks.Fence = store.FenceUnknown
	}
	if r.isFenced() && trusted.Number != marks.EpochNumber() { // a fence holds only in the epoch whose members gave it
		r.marks.Fence = max(r.marks.Fence, maxHeight)
	}
	r.marks.Floors[message.LaneLog] = max(marks.Floors[message.LaneLog], minus(r.height(), r.w)+1, st.First())
	r.isNew = trusted.Number > 0 && r.height() == 0 && r.marks.Fence == 0 && marks.Era.ID == 0
	if r.checkInvitation(state.Epoch()); r.err != nil || trusted.Number != marks.EpochNumber() || trusted.Number != state.Seats().Number {
		return r.err // it follows, and any votes are of an epoch that is over
	}
	r.takeSeat()
	return r.resumeVotes(st, votes)
}

func (r *Replica) resumeVotes(st store.Store, votes []message.Message) error {
	if err := r.resumeStreams(st); err != nil {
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
	r.agreements.followBallot(r.chain.Ballot())
	return nil
}

// resumeStreams reads the blocks of the heights that have not retired.
func (r *Replica) resumeStreams(st store.Store) error {
	for h := r.floor() + 1; h <= r.height(); h++ {
		header, _, err := st.Summary(h)
		if err != nil {
			return err
		}
		r.streams.commit(header)
	}
	if r.marks.Fence > 0 && !r.isFenced() && len(r.marks.Forgotten) == 0 { // format 1 had no streams
		r.marks.Forgotten = make([]uint64, r.group.N)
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
