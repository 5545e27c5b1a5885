package replica

import (
	"errors"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/machine"
)

// Up starts a session with a peer. Votes follow once it has said its height.
func (r *Replica) Up(member int) {
	if k, ok := r.peers.seatOf(member); ok {
		r.peers.all[k].epoch = 0
		r.departure.turnedAway.Remove(k)
		r.beginSession(k)
	} else {
		r.bidFarewell(member, r.peers.epoch)
	}
}

func (r *Replica) beginSession(k int) {
	r.resetSession(k, true)
	r.forEachSlot(func(s *slot) { r.slots.reconnect(s, k) })
}

// Down ends a session.
func (r *Replica) Down(member int, cause error) {
	k, ok := r.peers.seatOf(member)
	if !ok {
		if r.farewell != nil && r.farewell.member == member {
			r.farewell = nil
		}
		return
	}
	r.resetSession(k, false)
	r.peers.all[k].expectedUntil = 0
	if r.catchUp.sources[k].open > 0 {
		r.catchUp.avoid(k) // or one that keeps reconnecting would be asked for ever
	}
	switch {
	case errors.Is(cause, message.ErrBadFrame):
		r.peers.blame(k, BadFrame)
	case errors.Is(cause, message.ErrBacklog):
		r.peers.blame(k, NotReading)
	}
}

func (r *Replica) resetSession(k int, up bool) {
	r.resetNotices(k, up)
	r.streams.resetSession(k)
	r.agreements.resetSession(k)
	r.slots.transfers[k] = linkTransfers{}
}

// resetNotices is the part of that which also concerns a peer in another epoch.
func (r *Replica) resetNotices(k int, up bool) {
	r.peers.resetSession(k, up)
	r.keeper.resetSession(k)
	r.jump.resetSession(k)
	r.barrier.resetSession(k)
	r.states.resetSession(k)
	r.clocks.resetSession(k)
	if r.repairs.resetSession(k); r.standby != nil {
		r.standby.sessions[k] = heldSession{}
	}
}

func (r *Replica) forEachSlot(visit func(*slot)) {
	for s := range r.heights(r.floor()) {
		visit(s)
	}
	for s := range r.agreements.all {
		visit(s)
	}
}

// Receive takes messages from a peer, and lets in those within the windows.
func (r *Replica) Receive(member int, msgs []message.Message) {
	if k, ok := r.peers.seatOf(member); ok {
		r.receive(k, msgs)
	} else if r.farewell != nil && r.farewell.member == member {
		r.commit.Serves = append(r.commit.Serves, r.farewell.receive(msgs)...)
	}
}

func (r *Replica) receive(from int, msgs []message.Message) {
	var s *slot // most messages are for the slot of the one before
	for i := range msgs {
		switch m := &msgs[i]; {
		case !r.admitsEpoch(from, m), r.screensOut(from, m):
		case !r.wellFormed(m):
			r.peers.blame(from, instance.MalformedVote)
		case r.standby != nil:
			r.receiveInStandby(from, m)
		case !m.Kind.IsVote():
			r.onNotice(from, m)
		case m.Slot.Lane == message.LaneBatch:
			r.keptWindow(from, r.streams.onVote(from, m))
		default:
			if s == nil || s.id != m.Slot {
				s = r.admit(from, m.Slot)
			}
			if s != nil {
				r.onVote(s, from, m)
			}
		}
	}
}

// wellFormed reports whether a message has a place to go.
func (r *Replica) wellFormed(m *message.Message) bool {
	lane, role := m.Slot.Lane, machine.RoleOf(m.Kind)
	switch {
	case lane >= message.NumLanes:
		return false
	case m.Kind == message.Join:
		return lane != message.LaneBatch
	case m.Kind == message.Retired:
		return lane != message.LaneBatch && lane != message.LaneLog
	case m.Kind >= message.Refuse && m.Kind <= message.Got:
		return lane == message.LaneBatch
	case !m.Kind.IsVote():
		return lane == message.LaneLog && m.Kind.IsNotice()
	case !r.group.Has(m.Index), role != machine.RB && m.Round < 1:
		return false
	case lane == message.LaneLog:
		return true
	case lane == message.LaneBatch:
		return role == machine.RB
	case len(m.Payload) > r.cfg.MaxTx:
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

// admit returns the slot that a peer's vote is for, or nil to drop the vote. Peers
// can make a node echo in heights within its window, and start no other slot.
func (r *Replica) admit(from int, id message.Slot) *slot {
	switch s, inLog := r.slots.byID[id], id.Lane == message.LaneLog; {
	case s != nil:
		return s
	case r.marks.Retired(id, 0):
	case inLog && id.Number > r.height()+2*r.w:
		r.keptWindow(from, false)
	case inLog && id.Number > r.lastHeight():
	case inLog && id.Number > r.marks.Fence:
		return r.addHeight(id.Number)
	default:
		r.slots.drop(from, id)
	}
	return nil
}

func (r *Replica) onVote(s *slot, from int, m *message.Message) {
	if s.id.Lane == message.LaneLog && !r.noteVote(s, from, m) {
		r.peers.blame(from, instance.InvalidProposal)
		return
	}
	if m.Kind == message.Answer {
		r.slots.transfers[from].asking.finish(m)
	}
	r.keptWindow(from, r.slots.onVote(s, from, m))
}

// keptWindow blames a peer that has not. It spares the peers of a rejoining member: they may
// have queued the message before they learnt that its windows have fallen back. It spares
// a peer below the history too, which may yet turn out to be on another chain.
func (r *Replica) keptWindow(k int, kept bool) {
	if !kept && !r.isFenced() && r.peers.all[k].height >= r.history.oldest() {
		r.peers.blame(k, OutsideWindow)
	}
}

// onNotice takes a message that is for the node as a whole.
func (r *Replica) onNotice(from int, m *message.Message) {
	switch number := m.Slot.Number; m.Kind {
	case message.Status, message.Starving:
		r.onStatus(from, m)
	case message.Join:
		r.onJoin(from, m.Slot)
	case message.Retired:
		r.agreements.onRetired(from, m.Slot)
	case message.Refuse, message.Abstain:
		r.sender.onDeclined(from, m, r.clock.now)
	case message.Skip:
		r.streams.onSkip(from, number)
	case message.Got:
		r.streams.onGot(from, number)
	case message.GetBlock:
		r.onGetBlock(from, m)
	case message.GetSnapshot:
		r.onGetSnapshot(from, m)
	case message.Gone:
		r.jump.onGone(from, number)
	case message.Offers:
		r.keeper.onOffers(from, m.Payload)
	case message.Snapshot:
		r.jump.onPiece(from, m)
	case message.Clock:
		r.clocks.onClock(from, m)
	case message.State, message.OtherState:
		r.states.onHash(from, m)
	case message.GetReach:
		r.barrier.onQuestion(from, m)
	case message.Reach:
		r.barrier.onAnswer(from, m)
	default:
		inWindow := number <= r.height()+VouchWindow
		if m.Kind == message.Header && number <= r.peers.epoch.Since {
			r.descent.onHeader(m)
			inWindow = true
		}
		switch r.keptWindow(from, inWindow); {
		case number <= r.height() && m.Kind != message.Vouch:
			r.onRepairPiece(from, m)
		case !inWindow || number <= r.height():
		case m.Kind == message.Vouch:
			r.catchUp.onVouch(from, number, m.Digest)
		default:
			r.onBlockPiece(from, m)
		}
	}
}

func (r *Replica) onRepairPiece(from int, m *message.Message) {
	if !r.repairs.onPiece(from, m, r.clock.now) {
		r.peers.blame(from, WrongBlock)
	}
}

func (r *Replica) onJoin(from int, id message.Slot) {
	s := r.slots.byID[id]
	if s != nil && s.resent.Add(from) {
		r.slots.resend(s, from, 0)
	}
	if s == nil && id.Lane == message.LaneLog && id.Number <= r.height()+2*r.w {
		s = r.admit(from, id)
	}
	if s != nil {
		s.invited = true
	}
}
