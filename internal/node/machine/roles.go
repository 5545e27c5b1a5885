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
	case Received:
		m.Receive(e.Peer, e.Vote, &out.Output)
	case Recalled:
		m.Recall(e.Vote, &out.Output)
	case Proposed:
		m.Propose(e.Value.Bit, &out.Output)
	case Accepted:
		m.Accept(&out.Output)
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
