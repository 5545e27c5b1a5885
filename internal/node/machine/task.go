// Package machine gives the three kinds of state machine one shape, so that a
// driver can run any of them without knowing which it is.
package machine

import (
	"fmt"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// Role is a kind of machine.
type Role uint8

// The roles.
const (
	RB Role = iota
	Binary
	BV
	// Check is no machine of the protocol: it judges one payload, however long that takes.
	Check
)

func (r Role) String() string { return [...]string{"RB", "Binary", "BV", "Check"}[r] }

// Address names one machine of a node.
type Address struct {
	Slot  message.Slot
	Role  Role
	Index int
	Round int // of a BV
}

func (a Address) String() string {
	if a.Role == BV {
		return fmt.Sprintf("%v[%v,%d,%d]", a.Role, a.Slot, a.Index, a.Round)
	}
	return fmt.Sprintf("%v[%v,%d]", a.Role, a.Slot, a.Index)
}

// EventType says which of a machine's methods an [Event] is for.
type EventType uint8

// The events, with the fields that each uses.
const (
	Received    EventType = iota // Peer, Vote
	Recalled                     // Vote
	Proposed                     // Vote.Payload for an RB, else Value.Bit
	Accepted                     // nothing
	BinValue                     // Value
	Reached                      // Value.Round
	Expired                      // Tag
	Reconnected                  // Peer
)

// Event is one input for a machine.
type Event struct {
	Type  EventType
	Peer  int
	Tag   int
	Value instance.RoundBit
	Vote  instance.Vote
}

// Verdict is what became of a delivered payload when it was judged.
type Verdict struct {
	Valid bool
	// In the log, one of these is set if it is Valid.
	Batch    *chain.Batch
	Proposal *chain.Proposal
}

// Judge decides whether a delivered payload is valid. It runs with its RB, so
// that the proposals of a height are checked concurrently.
type Judge func(instance.Delivery) Verdict

// Output is what one run of a task produced.
type Output struct {
	instance.Output
	Verdict Verdict // on Output.Delivery, or of a Check
}

// Task is one machine, with the events that it is to take next. The same Task
// passes back and forth between a replica and its driver for the machine's life.
type Task struct {
	Address
	Epoch  uint32
	Events []Event
	Output Output
	// Probe, if set, is called after each event. Tests panic in it.
	Probe func(Address)

	machine machine
}

// Run feeds the events to the machine. It works on a copy and keeps that only at
// the end, so after a panic nothing has happened, and Run can be called again.
func (t *Task) Run() {
	next := t.machine.clone()
	t.Output = Output{}
	for i := range t.Events {
		next.step(&t.Events[i], &t.Output)
		if t.Probe != nil {
			t.Probe(t.Address)
		}
	}
	t.machine = next
}

// Step feeds one event to the machine itself, for a driver that does not survive a panic.
func (t *Task) Step(e *Event) {
	t.Output = Output{}
	t.machine.step(e, &t.Output)
}
