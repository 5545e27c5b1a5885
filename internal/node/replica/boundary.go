package replica

import (
	"slices"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// This file binds each single agreement to one epoch. Once a change is decided, a member holds back
// its votes above the slots in which it has helped to decide, and reports that limit. The reports
// settle a boundary: see [chain.Ballot]. Slots below it have the epoch's last heights to finish, and
// those from it on are begun again in the next.

// followBallot sets the limit, or moves it to the boundary.
func (a *agreements) followBallot(v *chain.Ballot) {
	if a.limit == nil && v.IsDecided() {
		a.limit = new(a.reach())
	}
	if v.End == 0 || a.hasBoundary {
		return
	}
	a.hasBoundary = true
	if boundary, _ := v.Boundary(a.group); boundary != *a.limit {
		a.limit = &boundary
		for s := range a.all {
			for _, c := range slices.Clone(s.calls) {
				a.report(s, c.sender)
			}
		}
	}
}

// isFrozen reports whether a slot's votes and results are held back.
func (ss *slots) isFrozen(id message.Slot) bool {
	return ss.limit != nil && id.Lane != message.LaneLog && id.Number >= ss.limit[id.Lane]
}

// reach is above each slot in which this member has cast an AUX or a READY. It does so only after t+1
// correct members have joined the slot, so all will come to see that the reach is no lie.
func (a *agreements) reach() (reach chain.Slots) {
	for lane := message.LaneQuorum; lane < message.LaneBatch; lane++ {
		reach[lane] = max(a.marks.SharedFloor(lane), a.peers.epoch.FirstSlots[lane])
	}
	for s := range a.all {
		if s.hasHelpedToDecide() {
			reach[s.id.Lane] = s.id.Number + 1
		}
	}
	return reach
}

func (s *slot) hasHelpedToDecide() bool {
	isDecisive := func(m message.Message) bool { return m.Kind == message.Aux || m.Kind == message.Ready }
	// A BV-broadcast has neither, and decides nothing.
	return slices.ContainsFunc(s.sent, isDecisive) || slices.ContainsFunc(s.unsent, isDecisive) || s.id.Lane == message.LaneBV && s.instances[0].binValues != 0
}

// nextReport is the last, at first the limit, or more: it seconds a boundary up to which a correct member has used the slots.
func (a *agreements) nextReport(v *chain.Ballot) chain.Slots {
	report, ok := v.Reports[a.group.Self]
	if !ok {
		report = *a.limit
	}
	boundary, _ := v.Boundary(a.group)
	for lane := message.LaneQuorum; lane < message.LaneBatch; lane++ {
		if boundary[lane] <= a.usedUpTo(lane) {
			report[lane] = max(report[lane], boundary[lane])
		}
	}
	return report
}

// usedUpTo is above the highest slot that this member has joined, or t+1 others have.
func (a *agreements) usedUpTo(lane message.Lane) uint64 {
	heard := make([]uint64, a.group.N)
	for k := range heard {
		heard[k] = a.dropped[k][lane]
	}
	slices.Sort(heard)
	used := max(heard[a.group.N-a.group.OneCorrect()], a.marks.Floors[lane])
	if slots := a.lanes[lane].slots; len(slots) > 0 {
		used = max(used, slots[len(slots)-1].id.Number+1)
	}
	return used
}

// takeCalls returns the requests that have had no result, as the epoch ends.
func (a *agreements) takeCalls() (requests []Request) {
	for s := range a.all {
		if s.id.Lane == message.LaneBV && len(s.calls) == 0 { // its callers listen for more
			a.reportRetired(s.id, 0)
		}
		for _, c := range s.calls {
			requests = append(requests, c.Request)
		}
	}
	return requests
}
