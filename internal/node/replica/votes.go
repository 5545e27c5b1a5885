package replica

import (
	"cmp"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/machine"
)

// This file makes channels reliable in bounded memory. A slot keeps its own votes until it
// retires, and sends each peer those within that peer's windows: again on a new connection,
// and more as the windows move.

// send queues a machine's vote. One for everyone is journalled, and kept to be sent again.
func (ss *slots) send(s *slot, to int, m message.Message) {
	switch {
	case m.Kind == message.Fetch && s.id.Lane != message.LaneLog:
		ss.transfers[to].asking.add(m) // the machine asks again in a new session
	case to != instance.Everyone:
		if m.Kind == message.Fetch {
			s.instances[m.Index].fetches++
			ss.pace.withholdsUntil[m.Index] = ss.clock.now + avoidTime
		}
		ss.peers.send(to, m)
	default:
		if len(s.unsent) == 0 {
			ss.unflushed = append(ss.unflushed, s)
		}
		if s.unsent = append(s.unsent, m); s.id.Lane == message.LaneLog {
			ss.countOwnVote(s, m.Kind)
		}
		ss.noteOwnVote(s, &m)
	}
}

// recall binds a slot's machines to a vote from before a restart.
func (ss *slots) recall(s *slot, m *message.Message) {
	s.proposed = s.proposed || m.Kind == message.Init
	s.keep(*m)
	ss.noteOwnVote(s, m)
	ss.post(s, machine.AddressOf(m), machine.Event{Type: machine.Recalled, Vote: m.Vote()})
}

// countOwnVote notes a new vote at a height.
func (ss *slots) countOwnVote(s *slot, kind message.Kind) {
	s.cast[kind]++
	running := ss.peers.voters.Len() + 1 - s.excluded.Len()
	ss.endsAStep = ss.endsAStep || kind == message.Init || s.cast[kind] >= running
}

func (ss *slots) noteOwnVote(s *slot, m *message.Message) {
	if m.Kind == message.Aux {
		s.reach[ss.group.Self] = max(s.reach[ss.group.Self], m.Round)
		s.instances[m.Index].round = max(s.instances[m.Index].round, m.Round)
	}
}

// flush journals the new votes, and puts them into the outboxes, each of which grows once.
func (ss *slots) flush() {
	remaining := 0
	for _, s := range ss.unflushed {
		remaining += len(s.unsent)
	}
	ss.unflushed = slices.DeleteFunc(ss.unflushed, func(s *slot) bool {
		if ss.isFrozen(s.id) {
			return s.retired
		}
		own := len(s.unsent)
		ss.flushSlot(s, remaining)
		remaining -= own
		return true
	})
}

func (ss *slots) flushSlot(s *slot, remaining int) {
	// In this order, votes of one kind for many instances travel as a bit set.
	slices.SortFunc(s.unsent, func(a, b message.Message) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Round, b.Round),
			cmp.Compare(a.Bits, b.Bits), cmp.Compare(a.Index, b.Index))
	})
	ss.journal = append(ss.journal, s.unsent...)
	first := len(s.sent)
	for _, m := range s.unsent {
		s.keep(m)
	}
	s.unsent = nil
	for k := range ss.peers.voters.All() {
		if p := &ss.peers.all[k]; ss.inWindowOf(k, s.id) {
			p.outbox = slices.Grow(p.outbox, remaining+2) // and a Status and a Vouch
			for _, m := range s.sent[first:] {
				if m.Round <= s.reach[k]+RoundWindow {
					p.outbox = append(p.outbox, m)
				}
			}
		}
	}
}

// keep remembers an own vote in the form in which it travels.
func (s *slot) keep(m message.Message) {
	if !m.Kind.HasPayload() {
		m.Payload = nil
	}
	s.sent = append(s.sent, m)
	s.lastRound = max(s.lastRound, m.Round)
}

// resend sends a peer this node's votes from a round on, as far as its windows go.
func (ss *slots) resend(s *slot, k, fromRound int) {
	if !ss.inWindowOf(k, s.id) {
		return
	}
	for _, m := range s.sent {
		switch {
		case m.Round < fromRound || m.Round > s.reach[k]+RoundWindow:
		case m.Kind == message.Init && s.id.Lane != message.LaneLog:
			ss.transfers[k].resending.add(m)
		default:
			ss.peers.send(k, m)
		}
	}
}

// inWindowOf reports whether a peer is sure to accept votes for a slot, and may need them.
func (ss *slots) inWindowOf(k int, id message.Slot) bool {
	height := ss.peers.all[k].height
	return ss.peers.voters.Has(k) && (id.Lane != message.LaneLog || id.Number <= height+2*ss.w && id.Number+ss.w > height)
}

// reconnect starts a slot afresh with a peer.
func (ss *slots) reconnect(s *slot, k int) {
	s.reach[k] = 0
	s.resent.Remove(k)
	for i := range s.instances {
		if h := s.instances[i].rb; h != nil {
			ss.machines.post(h, machine.Event{Type: machine.Reconnected, Peer: k})
		}
	}
}
