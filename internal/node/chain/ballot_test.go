package chain

import (
	"testing"

	"github.com/dbft/dbft/internal/message"
)

// Of seven, member 6 is silent, and member 5 raises its report ahead of those that second it.
func TestLiarCannotKeepTheBoundaryMoving(t *testing.T) {
	s := founded(7, 10)
	report := func(slot uint64, seats ...int) { s.say(Items{Report: &Slots{message.LaneRB: slot}}, seats...) }
	s.say(Items{Approval: new(adding(7))}, 0, 1, 2, 3, 4)
	report(1000, 0)
	report(1, 5)
	report(0, 1, 2, 3, 4)
	for range 3 {
		boundary, _ := s.Ballot().Boundary(s.group())
		report(boundary[message.LaneRB]+1, 5)
		report(boundary[message.LaneRB], 1, 2, 3, 4)
	}
	if s.Epoch().Number == 0 {
		t.Errorf("%+v", s.Ballot())
	}
}
