package replica

import (
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/machine"
	"github.com/dbft/dbft/wire"
)

// Receive takes messages from a peer, and lets in those within the windows.
func (r *Replica) Receive(from int, msgs []wire.Message) {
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
		case m.Kind == wire.Status, m.Kind == wire.Starving:
			r.onStatus(from, m)
		case m.Kind == wire.Join:
			r.onJoin(from, m.Slot)
		case m.Kind == wire.Retired:
			r.onRetired(from, m.Slot)
		default:
			r.onCatchUp(from, m)
		}
	}
}

// wellFormed reports whether a message has a place to go.
func (r *Replica) wellFormed(m *wire.Message) bool {
	lane, role := m.Slot.Lane, roleOf(m.Kind)
	switch {
	case lane > wire.LaneBV:
		return false
	case m.Kind == wire.Join:
		return true
	case m.Kind == wire.Retired:
		return lane != wire.LaneLog
	case !m.Kind.IsVote():
		return lane == wire.LaneLog && m.Kind >= wire.Status && m.Kind <= wire.Part
	case !r.group.Has(m.Index), role != machine.RB && m.Round < 1, lane != wire.LaneLog && len(m.Payload) > r.cfg.MaxTx:
		return false
	case lane == wire.LaneBit:
		return role != machine.RB && m.Index == 0
	case lane == wire.LaneRB:
		return role == machine.RB
	case lane == wire.LaneBV:
		return role == machine.BV && m.Index == 0 && m.Round == 1
	}
	return true
}

// noteProposal takes an INIT as a sign of life, even if it comes too late to count.
func (r *Replica) noteProposal(from int, m *wire.Message) {
	if m.Kind == wire.Init && m.Slot.Lane == wire.LaneLog && m.Slot.Number <= r.height()+2*r.w {
		r.peers[from].lastProposal = max(r.peers[from].lastProposal, m.Slot.Number)
		r.peers[from].withheld.noteInit(m.Slot.Number, r.now)
	}
}

// admit returns the slot that a peer's vote is for, or nil to drop the vote. Peers
// can make a node start heights within its window, and no other slot.
func (r *Replica) admit(from int, id wire.Slot) *slot {
	if s := r.slots[id]; s != nil {
		return s
	}
	switch p := &r.peers[from]; {
	case id.Number < r.marks.Floors[id.Lane]:
		if id.Lane != wire.LaneLog {
			p.send(wire.Message{Kind: wire.Retired, Slot: id})
		}
	case id.Lane == wire.LaneLog && id.Number > r.height()+2*r.w:
		r.blameOutsideWindow(from)
	case id.Lane == wire.LaneLog && id.Number > r.marks.Fence:
		return r.newSlot(id)
	default:
		p.dropped[id.Lane] = true
		p.highestDropped[id.Lane] = max(p.highestDropped[id.Lane], id.Number)
	}
	return nil
}

func (r *Replica) onVote(s *slot, from int, m *wire.Message) {
	if roleOf(m.Kind) != machine.RB && m.Round > s.reach[r.group.Self]+RoundWindow {
		r.blameOutsideWindow(from)
		return
	}
	s.heard.Add(from)
	if m.Kind == wire.Init {
		s.instances[from].initArrived = true
	}
	if m.Kind == wire.Answer {
		r.peers[from].asking.finish(m)
	}
	if old := s.reach[from]; m.Kind == wire.Aux && m.Round > old {
		s.reach[from] = m.Round
		if s.lastRound > old+RoundWindow {
			r.resend(s, from, old+RoundWindow+1)
		}
	}
	r.post(r.cellFor(s, m), machine.Event{Type: machine.Received, Peer: from, Vote: m.Vote()})
}

func (r *Replica) onJoin(from int, id wire.Slot) {
	switch s := r.slots[id]; {
	case s != nil:
		if s.resent.Add(from) {
			r.resend(s, from, 0)
		}
	case id.Number < r.marks.Floors[id.Lane], id.Lane == wire.LaneLog && id.Number <= r.height()+2*r.w:
		r.admit(from, id)
	}
}
