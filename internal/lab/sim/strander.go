package sim

import (
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

// strander is the adversary of [Strand]. Of three correct members, the first to
// propose has 0 and the others 1, and the first does not hear of 1 until the network
// is timely. The faulty member takes the first two through a decision and on to the
// halt. The third is left in round 1, where it needs an echo from the first.
//
// Random schedules all but never find this order of events.
type strander struct {
	*world
	first int
}

// strandDelays is enough message delays for two members to halt.
const strandDelays = 50

func newStrander(w *world) *strander {
	first, second, third := w.Inputs[0].Member, w.Inputs[1].Member, w.Inputs[2].Member
	start := w.Inputs[0].At
	w.forge(start, message.Est, 1, 1, second)

	later := start + 2*w.Delay // the second has sent AUX {1}
	w.forge(later, message.Est, 1, 0, second, third)
	w.forge(later, message.Aux, 1, 0, first)
	for round := 2; round <= 4; round++ {
		w.forge(later, message.Est, round, 0, first, second)
		w.forge(later, message.Aux, round, 0, first, second)
	}
	w.forge(start+strandDelays/4*w.Delay, message.Est, 2, 1, first, second) // dissent, after they have decided
	return &strander{w, first}
}

func (s *strander) transmit(from, to int, msgs []message.Message) {
	held, others := split(msgs, func(m *message.Message) bool {
		return to == s.first && m.Kind == message.Est && m.Round == 1 && m.Bits == instance.OnlyOne
	})
	s.net.launch(from, to, others, s.now+s.Delay)
	s.net.launch(from, to, held, max(s.now, s.Timely)+s.Delay)
}
