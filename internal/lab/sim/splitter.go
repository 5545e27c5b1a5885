package sim

import (
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

// splitter is the adversary of [Split]. A round of parity b starts with t+1 correct
// members that estimate ¬b and t that estimate b. The faulty members show b to one of
// the former just before it sends its AUX, too late for its echo to reach the others
// before they send theirs. They then help the remaining t to a quorum for ¬b, while
// the rest see both values and take b. The next round is the mirror image.
//
// Every message takes the same time, so this needs no asynchrony, and no timer
// alone defeats it. A coordinator does, once the timers outlast a message. Until
// the network is timely the splitter keeps messages slower than that.
type splitter struct {
	*world
	delay time.Duration

	round   int
	holders [2]instance.Set // by estimate
}

func (s *splitter) transmit(from, to int, msgs []message.Message) {
	s.see(from, msgs)
	s.net.launch(from, to, msgs, s.now+s.delay)
}

// see takes what a correct member sends. Its first EST of a round is its estimate.
func (s *splitter) see(from int, msgs []message.Message) {
	for _, m := range msgs {
		if m.Kind != message.Est || m.Round < s.round {
			continue
		}
		if m.Round > s.round {
			s.round, s.holders, s.delay = m.Round, [2]instance.Set{}, s.Delay
			if s.now < s.Timely {
				s.delay += s.timeout()
			}
		}
		if s.holders[0].Has(from) || s.holders[1].Has(from) {
			continue
		}
		estimate, _ := m.Bits.Single()
		s.holders[estimate].Add(from)
		if g := (instance.Group{N: len(s.Members)}); s.holders[0].Len()+s.holders[1].Len() == g.Quorum() {
			s.attack(g)
		}
	}
}

func (s *splitter) timeout() time.Duration {
	if s.Safe {
		return 0
	}
	return instance.DefaultTimeouts(s.round)
}

// attack plans the faulty members' votes for a round that has just begun.
func (s *splitter) attack(g instance.Group) {
	b := instance.Bit(s.round % 2)
	keepers := s.holders[1-b]
	if keepers.Len() != g.OneCorrect() {
		return // it has lost
	}
	var swayed int
	for k := range keepers.All() {
		if k != g.Coordinator(s.round) {
			swayed = k
		}
	}
	keepers.Remove(swayed)

	estsArrive := s.now + s.delay
	auxesLeave := estsArrive + s.timeout()
	auxesArrive := auxesLeave + s.delay
	for k := range keepers.All() {
		s.tell(k, estsArrive, message.Est, 1-b)
		s.tell(k, auxesArrive, message.Aux, 1-b)
	}
	for k := range s.holders[b].All() {
		s.tell(k, auxesArrive, message.Est, b)
	}
	if s.timeout() > 0 {
		s.tell(swayed, estsArrive, message.Est, 1-b) // so that its timer starts with the others'
	}
	s.tell(swayed, auxesLeave, message.Est, b)
}

// tell has all faulty members' votes reach a member an instant before a given time.
func (s *splitter) tell(to int, before time.Duration, kind message.Kind, v instance.Bit) {
	s.forge(before-time.Nanosecond, kind, s.round, v, to)
}
