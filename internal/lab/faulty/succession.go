package faulty

import (
	"slices"

	"github.com/dbft/dbft/wire"
)

// Succession has an [Adversary] for each epoch. Those go by seats, and it by member numbers.
// What passes between two nodes that do not share the epoch is left alone.
type Succession struct {
	rosters     [][]int
	adversaries []*Adversary
	watches     bool
}

// NewSuccession takes the behaviours of all members by number, and each epoch's numbers in ascending order.
func NewSuccession(cfg Config, rosters [][]int) *Succession {
	s, behaviors := &Succession{rosters: rosters}, cfg.Members
	for _, roster := range rosters {
		cfg.Members = nil
		for _, member := range roster {
			cfg.Members = append(cfg.Members, behaviors[member])
		}
		a := New(cfg)
		s.adversaries, s.watches = append(s.adversaries, a), s.watches || a.Watches()
		cfg.Seed++
	}
	return s
}

// Watches is [Adversary.Watches] in any epoch.
func (s *Succession) Watches() bool { return s.watches }

// Twin is [Adversary.Twin], and the same in all epochs.
func (s *Succession) Twin(peer int) int { return s.adversaries[0].Twin(peer) }

// Sent is [Adversary.Sent] in the sender's epoch.
func (s *Succession) Sent(epoch uint32, from, to int, msgs []wire.Message, out []Packet) []Packet {
	a, fromSeat, toSeat := s.seats(epoch, from, to)
	known := len(out)
	for _, m := range msgs {
		if a == nil {
			out = append(out, Packet{From: from, To: to, Message: m})
		} else {
			out = a.Sent(fromSeat, toSeat, m, out)
		}
	}
	if a != nil {
		s.address(epoch, out[known:])
	}
	return out
}

// Heard is [Adversary.Heard] in the receiver's epoch.
func (s *Succession) Heard(epoch uint32, from, to int, msgs []wire.Message) []wire.Message {
	if a, from, to := s.seats(epoch, from, to); a != nil {
		return a.Heard(from, to, msgs)
	}
	return msgs
}

// Received is [Adversary.Received] in the message's epoch.
func (s *Succession) Received(from, to int, m wire.Message, out []Packet) []Packet {
	if a, from, to := s.seats(m.Epoch, from, to); a != nil {
		known := len(out)
		out = a.Received(from, to, m, out)
		s.address(m.Epoch, out[known:])
	}
	return out
}

// Burst is [Adversary.Burst] in the sender's epoch.
func (s *Succession) Burst(epoch uint32, from, to int, out []Packet) []Packet {
	if a, from, to := s.seats(epoch, from, to); a != nil {
		known := len(out)
		out = a.Burst(from, to, out)
		s.address(epoch, out[known:])
	}
	return out
}

// seats returns a nil adversary unless both members are in the epoch.
func (s *Succession) seats(epoch uint32, from, to int) (a *Adversary, fromSeat, toSeat int) {
	if uint64(epoch) >= uint64(len(s.rosters)) {
		return nil, 0, 0
	}
	if fromSeat, toSeat = slices.Index(s.rosters[epoch], from), slices.Index(s.rosters[epoch], to); min(fromSeat, toSeat) < 0 {
		return nil, 0, 0
	}
	return s.adversaries[epoch], fromSeat, toSeat
}

// address turns seats into numbers, and puts the epoch on the messages that were made up.
func (s *Succession) address(epoch uint32, packets []Packet) {
	for i := range packets {
		p := &packets[i]
		if p.Message.Epoch == 0 && s.adversaries[epoch].members[p.From] != Correct {
			p.Message.Epoch = epoch
		}
		p.From, p.To = s.rosters[epoch][p.From], s.rosters[epoch][p.To]
	}
}
