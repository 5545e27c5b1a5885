package replica

import (
	"slices"
	"time"
	"unsafe"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/reduction"
)

// slot is one agreement: a height of the log, or a slot of another lane.
type slot struct {
	id        message.Slot
	instances []member
	reduction *reduction.Reduction // nil in the lanes that have none

	// A height is open once its anchor block is committed. Until then its
	// machines echo, but nothing is judged and no binary consensus starts.
	open         bool
	openedAt     time.Duration
	awaited      instance.Set
	proposed     bool
	proposalSize int
	decided      int
	chosen       *instance.Set
	retired      bool

	sent, unsent []message.Message // own votes to everyone, before and since the last Flush
	lastRound    int               // the highest round in sent
	reach        []int             // for each member, the highest round of its AUX votes
	heard        instance.Set      // peers that have voted here
	resent       instance.Set      // peers whose Join was served in this session
	gone         instance.Set      // peers that have retired the slot
}

// member is what a slot holds about one member's proposal.
type member struct {
	rb, binary *handle
	bv         []*handle // by round, from 1

	initArrived bool
	delivery    *instance.Delivery
	verdict     machine.Verdict
	binValues   instance.Bits // of round 1
	round       int
	decision    *instance.RoundBit
}

// handle is the replica's side of a machine.
type handle struct {
	task             *machine.Task
	slot             *slot
	inbox            []machine.Event
	weight           int // of inbox and task.Events
	started, running bool
}

func (r *Replica) newSlot(id message.Slot) *slot {
	s := &slot{id: id, instances: make([]member, r.group.N), reach: make([]int, r.group.N), open: id.Lane != message.LaneLog}
	switch id.Lane {
	case message.LaneLog:
		s.reduction = reduction.New(r.group, reduction.All)
		r.log.active = max(r.log.active, id.Number)
	case message.LaneQuorum:
		s.reduction = reduction.New(r.group, reduction.Quorum)
	case message.LaneFirst:
		s.reduction = reduction.New(r.group, reduction.First)
	}
	r.slots[id] = s
	for k := range r.peers {
		if p := &r.peers[k]; p.dropped[id.Lane] && p.highestDropped[id.Lane] >= id.Number {
			p.send(message.Message{Kind: message.Join, Slot: id})
		}
	}
	return s
}

// retire drops a slot's machines and votes.
func (r *Replica) retire(s *slot) {
	s.retired = true
	delete(r.slots, s.id)
	r.timers = slices.DeleteFunc(r.timers, func(t timer) bool { return t.slot == s })
	stop := func(c *handle) {
		if c == nil {
			return
		}
		r.backlog -= c.weight
		if c.started {
			r.stopped = append(r.stopped, c.task)
		}
	}
	for i := range s.instances {
		m := &s.instances[i]
		stop(m.rb)
		stop(m.binary)
		for _, c := range m.bv {
			stop(c)
		}
	}
}

// rb, binary and bv return a machine's handle, which they make at first need.

func (r *Replica) rb(s *slot, k int) *handle {
	m := &s.instances[k]
	if m.rb == nil {
		patience := initPatience + r.pace.quorumTime
		if s.id.Lane == message.LaneLog && r.isAbsent(k) || r.withholds(k) {
			patience = 0 // its INIT will hardly come
		}
		address := machine.Address{Slot: s.id, Role: machine.RB, Index: k}
		m.rb = &handle{slot: s, task: machine.NewRB(address, r.group, patience, r.cfg.judge(s.id.Lane))}
	}
	return m.rb
}

func (r *Replica) binary(s *slot, k int) *handle {
	m := &s.instances[k]
	if m.binary == nil {
		b := instance.NewPsync(r.group, r.cfg.Timeouts)
		if r.cfg.Safe {
			b = instance.NewSafe(r.group)
		}
		m.binary = &handle{slot: s, task: machine.NewBinary(machine.Address{Slot: s.id, Role: machine.Binary, Index: k}, b)}
	}
	return m.binary
}

func (r *Replica) bv(s *slot, k, round int) *handle {
	m := &s.instances[k]
	for len(m.bv) < round {
		m.bv = append(m.bv, nil)
	}
	if m.bv[round-1] == nil {
		address := machine.Address{Slot: s.id, Role: machine.BV, Index: k, Round: round}
		m.bv[round-1] = &handle{slot: s, task: machine.NewBV(address, r.group)}
	}
	return m.bv[round-1]
}

func (r *Replica) handleAt(s *slot, a machine.Address) *handle {
	switch a.Role {
	case machine.RB:
		return r.rb(s, a.Index)
	case machine.Binary:
		return r.binary(s, a.Index)
	default:
		return r.bv(s, a.Index, a.Round)
	}
}

func (r *Replica) poster(s *slot) func(machine.Address, machine.Event) {
	return func(a machine.Address, e machine.Event) { r.post(r.handleAt(s, a), e) }
}

// post queues an event. All that a machine gets while it runs is its next batch.
func (r *Replica) post(c *handle, e machine.Event) {
	if len(c.inbox) == 0 && !c.running {
		r.runnable = append(r.runnable, c)
	}
	if c.inbox == nil {
		c.inbox = r.spare.get()
	}
	c.inbox = append(c.inbox, e)
	r.weigh(c, weightOf(&e))
}

func (r *Replica) weigh(c *handle, weight int) {
	c.weight += weight
	r.backlog += weight
}

func weightOf(e *machine.Event) int { return int(unsafe.Sizeof(*e)) + len(e.Vote.Payload) }
