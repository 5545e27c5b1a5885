package replica

import (
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/machine"
)

// Receive takes messages from a peer, and lets in those within the windows.
func (r *Replica) Receive(from int, msgs []message.Message) {
	var s *slot // most messages are for the slot of the one before
	for i := range msgs {
		m := &msgs[i]
		switch {
		case !r.wellFormed(m):
			r.blame(from, instance.MalformedVote)
		case m.Kind.IsVote():
			r.noteProposal(from, m)
			if s == nil || s.id != m.Slot {
				s = r.admit(from, m.Slot)
			}
			if s != nil {
				r.onVote(s, from, m)
			}
		case m.Kind == message.Status, m.Kind == message.Starving:
			r.onStatus(from, m)
		case m.Kind == message.Join:
			r.onJoin(from, m.Slot)
		case m.Kind == message.Retired:
			r.onRetired(from, m.Slot)
		default:
			r.onCatchUp(from, m)
		}
	}
}

// wellFormed reports whether a message has a place to go.
func (r *Replica) wellFormed(m *message.Message) bool {
	lane, role := m.Slot.Lane, machine.RoleOf(m.Kind)
	switch {
	case lane > message.LaneBV:
		return false
	case m.Kind == message.Join:
		return true
	case m.Kind == message.Retired:
		return lane != message.LaneLog
	case !m.Kind.IsVote():
		return lane == message.LaneLog && m.Kind >= message.Status && m.Kind <= message.Part
	case !r.group.Has(m.Index), role != machine.RB && m.Round < 1, lane != message.LaneLog && len(m.Payload) > r.cfg.MaxTx:
		return false
	case lane == message.LaneBit:
		return role != machine.RB && m.Index == 0
	case lane == message.LaneRB:
		return role == machine.RB
	case lane == message.LaneBV:
		return role == machine.BV && m.Index == 0 && m.Round == 1
	}
	return true
}

// noteProposal takes an INIT as a sign of life, even if it comes too late to count.
func (r *Replica) noteProposal(from int, m *message.Message) {
	if m.Kind == message.Init && m.Slot.Lane == message.LaneLog && m.Slot.Number <= r.height()+2*r.w {
		r.peers[from].lastProposal = max(r.peers[from].lastProposal, m.Slot.Number)
		r.peers[from].withheld.noteInit(m.Slot.Number, r.now)
	}
}

// admit returns the slot that a peer's vote is for, or nil to drop the vote. Peers
// can make a node start heights within its window, and no other slot.
func (r *Replica) admit(from int, id message.Slot) *slot {
	if s := r.slots[id]; s != nil {
		return s
	}
	switch p := &r.peers[from]; {
	case id.Number < r.marks.Floors[id.Lane]:
		if id.Lane != message.LaneLog {
			p.send(message.Message{Kind: message.Retired, Slot: id})
		}
	case id.Lane == message.LaneLog && id.Number > r.height()+2*r.w:
		r.blameOutsideWindow(from)
	case id.Lane == message.LaneLog && id.Number > r.marks.Fence:
		return r.newSlot(id)
	default:
		p.dropped[id.Lane] = true
		p.highestDropped[id.Lane] = max(p.highestDropped[id.Lane], id.Number)
	}
	return nil
}

func (r *Replica) onVote(s *slot, from int, m *message.Message) {
	if machine.RoleOf(m.Kind) != machine.RB && m.Round > s.reach[r.group.Self]+RoundWindow {
		r.blameOutsideWindow(from)
		return
	}
	s.heard.Add(from)
	if m.Kind == message.Init {
		s.instances[from].initArrived = true
	}
	if m.Kind == message.Answer {
		r.peers[from].asking.finish(m)
	}
	if old := s.reach[from]; m.Kind == message.Aux && m.Round > old {
		s.reach[from] = m.Round
		if s.lastRound > old+RoundWindow {
			r.resend(s, from, old+RoundWindow+1)
		}
	}
	r.post(r.handleAt(s, machine.AddressOf(m)), machine.Event{Type: machine.Received, Peer: from, Vote: m.Vote()})
}

func (r *Replica) onJoin(from int, id message.Slot) {
	switch s := r.slots[id]; {
	case s != nil:
		if s.resent.Add(from) {
			r.resend(s, from, 0)
		}
	case id.Number < r.marks.Floors[id.Lane], id.Lane == message.LaneLog && id.Number <= r.height()+2*r.w:
		r.admit(from, id)
	}
}
