package sim

import (
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// Change ends an epoch. Its times count from when the first correct member has the block before that epoch.
type Change struct {
	// Adds says whether the next number joins. Removes is a member's number, or Nobody.
	Adds    bool
	Removes int
	// Steps are what the operators do. Each does its own in turn.
	Steps []Step
	Calls []Call

	// The newcomer starts so long after the change. With Leaks the leaver's key is in the
	// adversary's hands after as long, or else as soon as every correct node can bear that.
	Lag   time.Duration
	Leaks bool
}

// Nobody is no member's number.
const Nobody = -1

// Step is an operator's call of Approve, some time after its last has returned.
type Step struct {
	Member int
	After  time.Duration
	Wish   Wish
}

// Wish is what an operator approves.
type Wish string

// The wishes.
const (
	Planned    Wish = "the change"
	Rival      Wish = "a rival change" // the same in each epoch, and never with enough approvals
	Reuse      Wish = "a key that is taken"
	Withdrawal Wish = "nothing"
)

// Call has every member call the next slot of a lane, as soon as it can and again after each restart and change.
type Call struct {
	At   time.Duration
	Lane message.Lane
}

func keyOf(member int) chain.Key { return chain.Key{1, byte(member)} }

var rivalChange = chain.Change{Add: chain.Key{2}}

func (s *Scenario) founders() int {
	count := len(s.Members)
	for _, c := range s.Changes {
		if c.Adds {
			count--
		}
	}
	return count
}

// rosters returns the members' numbers in each epoch.
func (s *Scenario) rosters() [][]int {
	var roster []int
	for k := range s.founders() {
		roster = append(roster, k)
	}
	rosters, next := [][]int{roster}, len(roster)
	for _, c := range s.Changes {
		if roster = without(roster, c.Removes); c.Adds {
			roster, next = append(roster, next), next+1
		}
		rosters = append(rosters, roster)
	}
	return rosters
}

func without(members []int, member int) []int {
	return slices.DeleteFunc(slices.Clone(members), func(k int) bool { return k == member })
}

func groupOf[T any](members []T) instance.Group { return instance.Group{N: len(members)} }

func count(members []int, matches func(member int) bool) (found int) {
	for _, k := range members {
		if matches(k) {
			found++
		}
	}
	return found
}

// changeFor returns what a wish stands for in an epoch.
func (w *world) changeFor(wish Wish, epoch int) (change chain.Change) {
	switch {
	case wish == Rival:
		return rivalChange
	case wish == Reuse: // the last leaver's, if there is one
		change.Add = keyOf(0)
		for _, c := range w.Changes[:epoch] {
			if c.Removes != Nobody {
				change.Add = keyOf(c.Removes)
			}
		}
	case wish == Planned && epoch < len(w.Changes):
		if w.Changes[epoch].Adds {
			change.Add = keyOf(slices.Max(w.rosters[epoch+1]))
		}
		if leaver := w.Changes[epoch].Removes; leaver != Nobody {
			change.Remove = keyOf(leaver)
		}
	}
	return change
}

// badChanges are not possible in any epoch.
var badChanges = []chain.Change{{Add: keyOf(0)}, {Add: keyOf(0), Remove: keyOf(0)}, {Remove: rivalChange.Add}, {Name: "no key"}}
