package chain

import (
	"maps"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

// Slots has a slot's number for each lane of single agreements, and 0 for the log's.
type Slots [message.LaneBatch]uint64

// Items is what a member says in a batch of its own in place of transactions. The broadcast
// authenticates it, and binds it to the epoch.
type Items struct {
	// Approval, unless nil, takes the place of the member's last. The zero Change withdraws that.
	Approval *Change
	// Report, unless nil, promises that the member helps to decide no single agreement from these
	// slots on, unless the [Ballot] comes to leave it to this epoch.
	Report *Slots
}

// Ballot is how far the members have got with ending their epoch. It is never changed.
//
//  1. n−t approvals of one change decide it. Each member has one at a time, so none can fill anything.
//  2. Single agreements have no height, so the members report how far they have got in them, until
//     that settles which slots are this epoch's.
//  3. The epoch ends two pipeline lengths later, beyond all heights at which anybody may have voted.
type Ballot struct {
	Approvals map[int]Change // by seat
	Decided   Change
	Reports   map[int]Slots // by seat
	// End is the epoch's last height, or 0 until that is settled.
	End uint64
}

// IsDecided reports whether a change is.
func (v *Ballot) IsDecided() bool { return v.Decided != Change{} }

func (v *Ballot) isBlank() bool { return len(v.Approvals) == 0 }

// Boundary returns the lowest slots that n−t reports do not exceed, if there are so many. A decision
// takes 2t+1 members, so none is possible from there on. The slots are settled once t+1 reports, so
// a correct one, reach them: or a liar could use up all numbers.
func (v *Ballot) Boundary(g instance.Group) (boundary Slots, isSettled bool) {
	if len(v.Reports) < g.Quorum() {
		return boundary, false
	}
	isSettled = true
	for lane := range boundary {
		var reported []uint64
		for _, report := range v.Reports {
			reported = append(reported, report[lane])
		}
		slices.Sort(reported)
		boundary[lane] = reported[g.Quorum()-1]
		isSettled = isSettled && reported[len(reported)-g.OneCorrect()] >= boundary[lane]
	}
	return boundary, isSettled
}

// take counts a member's items in the block that is being made.
func (s *State) take(by int, items Items) {
	v := *s.ballot
	switch {
	case items.Approval != nil && !v.IsDecided():
		v.approve(s.epoch, by, *items.Approval)
	case items.Report != nil && v.IsDecided() && v.End == 0:
		v.report(s.group(), by, *items.Report)
		if _, isSettled := v.Boundary(s.group()); isSettled {
			v.End = s.height + 2*uint64(s.Pipeline)
		}
	default:
		return
	}
	s.ballot = &v
}

func (v *Ballot) approve(e *Epoch, by int, c Change) {
	if v.Approvals = with(v.Approvals, by, c); e.Check(c) != nil {
		if delete(v.Approvals, by); v.isBlank() {
			v.Approvals = nil
		}
		return
	}
	count := 0
	for _, other := range v.Approvals {
		if other == c {
			count++
		}
	}
	if count >= (instance.Group{N: len(e.Members)}).Quorum() {
		v.Decided = c
	}
}

// report takes a member's first as it is. A later one can only second the boundary, which
// therefore never rises: or a liar could keep it ahead of those that second it.
func (v *Ballot) report(g instance.Group, by int, report Slots) {
	if last, ok := v.Reports[by]; ok {
		boundary, _ := v.Boundary(g)
		for lane := range report {
			report[lane] = max(last[lane], min(report[lane], boundary[lane]))
		}
	}
	v.Reports = with(v.Reports, by, report)
}

// with returns a copy of a map, with one more entry.
func with[T any](bySeat map[int]T, seat int, value T) map[int]T {
	changed := map[int]T{}
	maps.Copy(changed, bySeat)
	changed[seat] = value
	return changed
}
