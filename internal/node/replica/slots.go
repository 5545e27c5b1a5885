package replica

import (
	"cmp"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/reduction"
)

// slots holds the running agreements, the log's heights and single ones alike. It makes
// their machines, and passes votes and outputs between those.
type slots struct {
	*shared
	byID      map[message.Slot]*slot
	unflushed []*slot
	transfers []linkTransfers // by peer, in this session
	// dropped has, for each peer and lane, one more than the highest slot for which a vote
	// was dropped because this node had not joined it.
	dropped [][message.NumLanes]uint64
	// limit is nil unless the epoch is ending. Single agreements from there on are frozen.
	limit *chain.Slots
}

// slot is one agreement.
type slot struct {
	id        message.Slot
	instances []member
	reduction *reduction.Reduction // nil in the lanes that have none
	// A height is open once this node takes part in it. Until then its machines echo,
	// but no binary consensus starts.
	open     bool
	excluded instance.Set // members whose instances are not run
	proposed bool
	chosen   *instance.Set
	retired  bool

	sent, unsent []message.Message // own votes to everyone, before and since the last Flush
	lastRound    int               // the highest round in sent
	reach        []int             // for each member, the highest round of its AUX votes
	heard        instance.Set      // peers that have voted here
	resent       instance.Set      // peers whose Join was served in this session

	height // in the log
	single // outside it
}

// member is what a slot holds about one member's proposal.
type member struct {
	rb, binary *handle
	bv         []*handle // by round, from 1

	fetches   int
	delivery  *instance.Delivery
	verdict   machine.Verdict
	binValues instance.Bits // of round 1
	round     int
	decision  *instance.RoundBit

	// In the log: the names in its INIT, and those in its delivered proposal that this
	// node still waits for.
	announced, unmet []chain.Name
	deliveredAt      time.Duration
}

func newSlots(s *shared) *slots {
	return &slots{
		shared: s, byID: make(map[message.Slot]*slot), dropped: make([][message.NumLanes]uint64, s.group.N),
		transfers: make([]linkTransfers, s.group.N),
	}
}

func (ss *slots) add(id message.Slot) *slot {
	s := &slot{id: id, instances: make([]member, ss.group.N), reach: make([]int, ss.group.N), open: id.Lane != message.LaneLog}
	switch id.Lane {
	case message.LaneLog:
		s.reduction = reduction.New(ss.group, reduction.All)
	case message.LaneQuorum:
		s.reduction = reduction.New(ss.group, reduction.Quorum)
	case message.LaneFirst:
		s.reduction = reduction.New(ss.group, reduction.First)
	}
	ss.byID[id] = s
	for k := range ss.dropped {
		if ss.dropped[k][id.Lane] > id.Number {
			ss.peers.send(k, message.Message{Kind: message.Join, Slot: id})
		}
	}
	return s
}

// drop notes a vote that must be asked for again if this node joins its slot.
func (ss *slots) drop(from int, id message.Slot) {
	ss.dropped[from][id.Lane] = max(ss.dropped[from][id.Lane], id.Number+1)
}

func (ss *slots) retire(s *slot) {
	s.retired = true
	delete(ss.byID, s.id)
	handles := make([]*handle, 0, 2*len(s.instances))
	for i := range s.instances {
		m := &s.instances[i]
		handles = append(append(handles, m.rb, m.binary), m.bv...)
	}
	ss.machines.retire(handles...)
}

// post gives an event to one of a slot's machines, which it makes at first need.
func (ss *slots) post(s *slot, to machine.Address, e machine.Event) {
	if s.excluded.Has(to.Index) {
		return
	}
	h := s.instances[to.Index].handleOf(to)
	if *h == nil {
		*h = &handle{task: ss.newTask(to)}
	}
	ss.machines.post(*h, e)
}

func (m *member) handleOf(a machine.Address) **handle {
	switch a.Role {
	case machine.RB:
		return &m.rb
	case machine.Binary:
		return &m.binary
	}
	for len(m.bv) < a.Round {
		m.bv = append(m.bv, nil)
	}
	return &m.bv[a.Round-1]
}

func (ss *slots) newTask(a machine.Address) *machine.Task {
	switch {
	case a.Role == machine.BV:
		return machine.NewBV(a, ss.group)
	case a.Role == machine.Binary && ss.cfg.Safe:
		return machine.NewBinary(a, instance.NewSafe(ss.group))
	case a.Role == machine.Binary:
		return machine.NewBinary(a, instance.NewPsync(ss.group, ss.cfg.Timeouts))
	case a.Slot.Lane == message.LaneLog:
		return machine.NewRB(a, ss.group, ss.pace.patienceWith(a.Index, ss.clock.now), ss.cfg.judgeProposal(ss.group.N))
	default:
		return machine.NewRB(a, ss.group, ss.pace.roundTrip(), ss.cfg.judgeValue(a.Slot.Lane))
	}
}

// broadcast starts this member's reliable broadcast in a slot.
func (ss *slots) broadcast(s *slot, payload []byte) {
	s.proposed = true
	to := machine.Address{Slot: s.id, Role: machine.RB, Index: ss.group.Self}
	ss.post(s, to, machine.Event{Type: machine.Proposed, Vote: instance.Vote{Payload: payload}})
}

// onVote takes a peer's vote, unless it is beyond the window of rounds.
func (ss *slots) onVote(s *slot, from int, m *message.Message) (inWindow bool) {
	to := machine.AddressOf(m)
	if to.Role != machine.RB && m.Round > s.reach[ss.group.Self]+RoundWindow {
		return false
	}
	s.heard.Add(from)
	if old := s.reach[from]; m.Kind == message.Aux && m.Round > old {
		s.reach[from] = m.Round
		if s.lastRound > old+RoundWindow {
			ss.resend(s, from, old+RoundWindow+1)
		}
	}
	ss.post(s, to, machine.Event{Type: machine.Received, Peer: from, Vote: m.Vote()})
	return true
}

// done takes back a task that has run, and passes each of its outputs on. A delivery is for
// the caller to give to the reduction.
func (ss *slots) done(s *slot, t *machine.Task) {
	k, out := t.Index, &t.Output
	m := &s.instances[k]
	h := *m.handleOf(t.Address)
	ss.machines.finish(h)
	for _, send := range out.Sends {
		ss.send(s, send.To, message.OfVote(s.id, k, send.Vote))
	}
	for _, asked := range out.Timers {
		if t.Role == machine.RB && s.id.Lane == message.LaneLog && m.fetches > 0 && m.fetches <= ss.group.T() {
			asked.After = 0 // a proposal is small, so ask enough holders at once to include a correct one
		}
		ss.machines.setTimer(timer{ss.clock.now + asked.After, h, asked.Tag})
	}
	ss.machines.fireTimers(ss.clock.now)
	ss.peers.blameAll(out.Faults)
	t.Route(func(to machine.Address, e machine.Event) { ss.post(s, to, e) })
	for _, est := range out.Estimates {
		m.round = max(m.round, est.Round)
	}
	for _, v := range out.BinValues {
		if v.Round == 1 {
			m.binValues |= v.Bit.Set()
			ss.heedOpposition(s, k)
		}
	}
	if out.Delivery != nil {
		m.delivery, m.verdict, m.deliveredAt = out.Delivery, out.Verdict, ss.clock.now
	}
	if out.Decision != nil && !s.excluded.Has(k) {
		ss.decide(s, k, out.Decision)
	}
}

func (ss *slots) heedOpposition(s *slot, k int) {
	if s.open && s.instances[k].binValues.Has(0) {
		ss.giveUp(s, k)
	}
}

// giveUp proposes 0 for a member's proposal, which is always safe.
func (ss *slots) giveUp(s *slot, k int) {
	ss.reduce(s, func(out *reduction.Output) { s.reduction.Opposed(k, out) })
}

func (ss *slots) deliver(s *slot, k int, valid bool) {
	ss.reduce(s, func(out *reduction.Output) { s.reduction.Delivered(k, s.instances[k].delivery.Digest, valid, out) })
}

func (ss *slots) decide(s *slot, k int, d *instance.RoundBit) {
	s.instances[k].decision = d
	s.decided++
	ss.reduce(s, func(out *reduction.Output) { s.reduction.Decided(k, d.Bit, out) })
}

// reduce gives a slot's reduction, if it has one, an event, and passes its outputs on.
func (ss *slots) reduce(s *slot, event func(*reduction.Output)) {
	if s.reduction == nil {
		return
	}
	var out reduction.Output
	event(&out)
	machine.RouteReduction(s.id, &out, func(to machine.Address, e machine.Event) { ss.post(s, to, e) })
	ss.peers.blameAll(out.Faults)
	s.inGrace = s.inGrace || out.Grace
	s.chosen = cmp.Or(out.Chosen, s.chosen)
}
