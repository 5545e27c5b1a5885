package replica

import (
	"cmp"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/machine"
)

// echoInOrder checks and echoes a stream's payloads. An ECHO puts its payload on the disk, so
// it stops at the member's share. A correct member keeps within that, and waits only for a
// receiver whose chain is behind, or which still holds a closed generation.
func (ss *streams) echoInOrder(k int) {
	s, next := &ss.all[k], ss.next(k)
	open, _ := s.index(next)
	stored := 0
	for _, b := range s.broadcasts[:open] {
		switch {
		case b.holds(b.committed):
		case b.state == echoed:
			stored += len(b.held.Payload)
		case !b.holds(b.ready):
			b.held, b.batch = nil, nil
		}
	}
	s.clogged = false
	for i, b := range s.broadcasts[open:] {
		inOrder := b.number == next && b.held != nil
		switch {
		case b.held == nil:
		case b.closes(), k == ss.group.Self && b.state == valid:
			ss.echo(b)
		case inOrder && stored < ss.rules.Share:
			ss.echo(b)
		case inOrder && i == 0:
			s.clogged = true
		}
		if inOrder {
			next, stored = next+1, stored+len(b.held.Payload)
		}
	}
}

func (ss *streams) areClogged() bool {
	return slices.ContainsFunc(ss.all, func(s stream) bool { return s.clogged })
}

// echo takes a payload a step closer to its ECHO.
func (ss *streams) echo(b *broadcast) {
	s := &ss.all[b.member]
	switch {
	case b.state == echoed || b.state == abstained:
	case b.lost != nil && !b.holds(b.lost):
	case !b.closes() && ss.mayHaveEchoed(b.member, b.number):
		b.state = abstained
		ss.cast(b, message.Message{Kind: message.Abstain, Slot: b.slot()})
	case b.state == valid || b.holds(b.ready):
		b.state = echoed
		init := instance.Vote{Kind: instance.Init, Digest: b.held.Digest, Payload: b.held.Payload}
		ss.post(b, machine.Event{Type: machine.Received, Peer: b.member, Vote: init})
	case b.state != unchecked:
	case b.closes():
		b.state = checking
		ss.onVerdict(b, machine.Verdict{Valid: len(b.held.Payload) == 0})
		ss.echo(b)
	case ss.cfg.Valid == nil: // too little work for a task
		b.state = checking
		ss.onVerdict(b, ss.cfg.checkBatch(*b.held))
		ss.echo(b)
	case s.checks < maxChecks:
		b.state, s.checks = checking, s.checks+1
		b.check = &handle{task: machine.NewCheck(machine.Address{Slot: b.slot(), Role: machine.Check, Index: b.member}, *b.held, ss.cfg.checkBatch)}
		ss.machines.post(b.check, machine.Event{Type: machine.Proposed})
	}
}

func (ss *streams) onVerdict(b *broadcast, v machine.Verdict) {
	switch {
	case b.state != checking: // others have vouched for it meanwhile
	case v.Valid:
		b.state, b.batch = valid, cmp.Or(b.batch, v.Batch)
	default:
		b.state = refused
		ss.peers.blame(b.member, instance.InvalidProposal)
		ss.cast(b, message.Message{Kind: message.Refuse, Slot: b.slot()})
	}
}

// mayHaveEchoed reports whether this member may have used a number before it lost its disk. A
// second ECHO could let a faulty sender have two payloads delivered. A second READY does no
// harm, since only one digest can ever get any.
func (ss *streams) mayHaveEchoed(k int, number uint64) bool {
	return ss.isFenced() || len(ss.marks.Forgotten) > 0 && ss.rules.IsOpen(ss.marks.Forgotten[k], number)
}

// passFence is for when a rejoining member's chain has reached its fence. It tells the others
// which of their numbers it will not echo, so that they can move on before they need its ECHO.
func (ss *streams) passFence() {
	ss.marks.Forgotten = ss.history.head().Next
	for k := range ss.peers.voters.All() {
		ss.peers.send(k, message.Message{Kind: message.Abstain, Slot: message.Slot{Lane: message.LaneBatch, Number: ss.next(k)}})
	}
}
