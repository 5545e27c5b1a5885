package machine

import (
	"time"

	"github.com/dbft/dbft/instance"
)

type machine interface {
	step(e *Event, out *Output)
	clone() machine
}

// NewRB returns the task of a reliable broadcast. See instance.NewRB for patience.
func NewRB(a Address, g instance.Group, patience time.Duration, judge Judge) *Task {
	return &Task{Address: a, machine: rb{instance.NewRB(g, a.Index, patience), judge}}
}

// NewBinary returns the task of a binary consensus.
func NewBinary(a Address, b *instance.Binary) *Task {
	return &Task{Address: a, machine: binary{b}}
}

// Consensus is any binary consensus that runs beside BV-broadcasts.
type Consensus interface {
	Propose(v instance.Bit, out *instance.Output)
	Receive(from int, vote instance.Vote, out *instance.Output)
	Deliver(v instance.RoundBit, out *instance.Output)
	Reached(round int, out *instance.Output)
	Timeout(tag int, out *instance.Output)
}

// NewRival returns the task of a consensus that experiments compare with ours. It has no
// fast path, and survives neither a panic nor a restart.
func NewRival(a Address, c Consensus) *Task { return &Task{Address: a, machine: rival{c}} }

// NewBV returns the task of a BV-broadcast.
func NewBV(a Address, g instance.Group) *Task {
	return &Task{Address: a, machine: bv{instance.NewBV(g, a.Round)}}
}

type rb struct {
	*instance.RB
	judge Judge
}

func (m rb) clone() machine { return rb{m.Clone(), m.judge} }

func (m rb) step(e *Event, out *Output) {
	judged := out.Delivery != nil
	switch e.Type {
	case Received:
		m.Receive(e.Peer, e.Vote, &out.Output)
	case Recalled:
		m.Recall(e.Vote, &out.Output)
	case Proposed:
		m.Broadcast(e.Vote.Payload, &out.Output)
	case Expired:
		m.Timeout(e.Tag, &out.Output)
	case Reconnected:
		m.Reconnected(e.Peer, &out.Output)
	}
	if out.Delivery != nil && !judged {
		out.Verdict = m.judge(*out.Delivery)
	}
}

type binary struct{ *instance.Binary }

func (m binary) clone() machine { return binary{m.Clone()} }

func (m binary) step(e *Event, out *Output) {
	switch e.Type {
	case Recalled:
		m.Recall(e.Vote, &out.Output)
	case Accepted:
		m.Accept(&out.Output)
	default:
		rival{m.Binary}.step(e, out)
	}
}

type rival struct{ Consensus }

func (m rival) clone() machine { return m }

func (m rival) step(e *Event, out *Output) {
	switch e.Type {
	case Received:
		m.Receive(e.Peer, e.Vote, &out.Output)
	case Proposed:
		m.Propose(e.Value.Bit, &out.Output)
	case BinValue:
		m.Deliver(e.Value, &out.Output)
	case Reached:
		m.Reached(e.Value.Round, &out.Output)
	case Expired:
		m.Timeout(e.Tag, &out.Output)
	}
}

type bv struct{ *instance.BV }

func (m bv) clone() machine { return bv{m.Clone()} }

func (m bv) step(e *Event, out *Output) {
	switch e.Type {
	case Received:
		m.Receive(e.Peer, e.Vote, &out.Output)
	case Recalled:
		m.Recall(e.Vote, &out.Output)
	case Proposed:
		m.Broadcast(e.Value.Bit, &out.Output)
	}
}

// NewCheck returns a task that judges a payload at its first event.
func NewCheck(a Address, payload instance.Delivery, judge Judge) *Task {
	return &Task{Address: a, machine: check{payload, judge}}
}

type check struct {
	payload instance.Delivery
	judge   Judge
}

func (m check) clone() machine { return m }

func (m check) step(_ *Event, out *Output) { out.Verdict = m.judge(m.payload) }

// WrapJudge lets a driver put its own code round the judge, if the machine has one.
func (t *Task) WrapJudge(wrap func(Address, Judge) Judge) {
	switch m := t.machine.(type) {
	case rb:
		t.machine = rb{m.RB, wrap(t.Address, m.judge)}
	case check:
		t.machine = check{m.payload, wrap(t.Address, m.judge)}
	}
}
