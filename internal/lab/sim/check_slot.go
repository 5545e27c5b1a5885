package sim

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/replica"
)

// A slot outside the log poses numbered questions: one for each sender under RB, one
// for each bit under BV, and else just question 0. All correct members must answer the
// same questions, and alike.

// dueQuestions returns those that must be answered even if no member has answered them yet.
func (s *Scenario) dueQuestions() (due instance.Set) {
	switch {
	case s.Protocol == Log, s.Series != nil:
	case s.Protocol == RB:
		for k := range s.Members {
			if s.isCorrect(k) {
				due.Add(k)
			}
		}
	case s.Protocol == BV:
		offers := strings.Join(s.proposals(), "")
		for bit, name := range []string{"0", "1"} {
			if strings.Count(offers, name) >= (instance.Group{N: len(s.Members)}).OneCorrect() {
				due.Add(bit)
			}
		}
	default:
		due.Add(0)
	}
	return due
}

// proposals returns what correct members are given to propose, or some of them only.
func (s *Scenario) proposals(only ...int) (values []string) {
	for _, in := range s.Inputs {
		if s.isCorrect(in.Member) && (only == nil || slices.Contains(only, in.Member)) {
			values = append(values, in.Values[0])
		}
	}
	return values
}

func (c *checker) result(member int, r replica.Result) {
	switch {
	case c.Changes != nil:
		c.agreed(member, r)
	case c.Series != nil:
		c.seriesResult(member, r)
	case r.Err != nil:
		c.fail(NoFailure, "node %d: %v", member, r.Err)
	case c.Protocol != BV:
		c.answered(member, r.Sender, decision(r))
	default:
		for bit, name := range []string{"0", "1"} {
			if r.Bits.Has(instance.Bit(bit)) && !c.members[member].answered.Has(bit) {
				c.answered(member, bit, name)
			}
		}
	}
}

func (c *checker) answered(member, question int, answer string) {
	c.decidedAt = *c.now
	c.due.Add(question)
	// A replica repeats a result for each request. A machine has it once.
	if !c.members[member].answered.Add(question) && c.Bare != nil {
		c.fail(ExactlyOnce, "node %d has a second result, %q", member, answer)
	}
	switch earlier, ok := c.answers[question]; {
	case ok && earlier != answer:
		c.fail(Agreement, "node %d decided %q, and %q was decided before", member, answer, earlier)
	case ok:
	case c.Protocol == RB && c.isCorrect(question) && !slices.Contains(c.proposals(question), answer):
		c.fail(Validity, "node %d delivered %q, which node %d did not send", member, answer, question)
	case c.Protocol != RB:
		c.decided(member, answer)
	}
	c.answers[question] = answer
}

// decided checks that a decision may be made. That of a [Bare] reduction lists proposer:value.
func (c *checker) decided(member int, decision string) {
	proposed, values := c.proposals(), strings.Split(decision, " ")
	if len(values) > 1 && c.Protocol != All {
		c.fail(Validity, "node %d decided more than one value: %s", member, decision)
	}
	for _, value := range values {
		value = value[strings.IndexByte(value, ':')+1:]
		foreign := !slices.Contains(proposed, value)
		switch {
		case !isValid([]byte(value)) || value == "" && decision != "":
			c.fail(Validity, "node %d decided the invalid %q", member, value)
		case foreign && (c.Protocol.isBinary() || len(c.correct()) == len(c.Members)):
			c.fail(Validity, "node %d decided %q, which no correct node proposed", member, value)
		case foreign && c.Protocol == Quorum && len(slices.Compact(proposed)) == 1:
			c.fail(Unanimity, "node %d decided %q, though all correct nodes proposed %q", member, value, proposed[0])
		}
	}
}

// seriesWatch is what the checker knows of the calls of each [Series].
type seriesWatch struct {
	callers   []*caller
	decisions map[uint64]string // by slot
}

func (c *checker) seriesResult(member int, r replica.Result) {
	if r.Err == nil && c.Protocol != BV { // whose bits come in any order
		c.decidedIn(member, r.Slot.Number, decision(r))
	}
	for _, caller := range c.callers {
		i := caller.find(r.Slot.Number)
		if caller.Member != member || i < 0 {
			continue
		}
		if r.Err != nil && (!errors.Is(r.Err, replica.ErrSlotRetired) || !caller.open[i].late && !c.isLeftBehind(r.Slot.Number)) {
			c.fail(NoFailure, "node %d fails a call in %v, which no correct node has left behind: %v", member, r.Slot, r.Err)
		}
		caller.open = slices.Delete(caller.open, i, i+1)
		caller.node.later(*c.now, caller.proceed)
	}
}

func (c *caller) find(slot uint64) int {
	return slices.IndexFunc(c.open, func(open openCall) bool { return open.slot == slot })
}

func (c *checker) decidedIn(member int, slot uint64, decision string) {
	switch earlier, ok := c.decisions[slot]; {
	case ok && earlier != decision:
		c.fail(Agreement, "node %d decided %q in slot %d, and %q was decided before", member, decision, slot, earlier)
	case !c.Protocol.isBinary() && !strings.HasPrefix(decision, fmt.Sprint(slot, " by ")):
		c.fail(Validity, "node %d decided %q in slot %d, where nobody proposed it", member, decision, slot)
	}
	if c.decisions == nil {
		c.decisions = make(map[uint64]string)
	}
	c.decisions[slot] = decision
}

// hasOutrun reports whether a member has been called in a whole window of slots above one.
func (c *checker) hasOutrun(member int, slot uint64) bool {
	var higher uint64
	for _, caller := range c.callers {
		if caller.Member == member {
			higher += caller.next - min(max(caller.First, slot+1), caller.next)
		}
	}
	return higher >= replica.SlotWindow
}

// isLeftBehind reports whether a correct member has outrun a slot, and does not wait in it.
func (c *checker) isLeftBehind(slot uint64) bool {
	return slices.ContainsFunc(c.correct(), func(k int) bool {
		waits := func(caller *caller) bool {
			i := caller.find(slot)
			return caller.Member == k && i >= 0 && !caller.open[i].late && caller.node.core != nil
		}
		return c.hasOutrun(k, slot) && !slices.ContainsFunc(c.callers, waits)
	})
}

// ended checks that every call of a series has a result or an error.
func (c *checker) ended(caller *caller) {
	if len(caller.open) > 0 {
		c.fail(Termination, "node %d still waits in %v", caller.Member, c.slotAt(caller.open[0].slot))
	}
}

// singleSlots is how many slots outside the log a member may hold.
func (s *Scenario) singleSlots() int {
	if s.Series != nil {
		return replica.MaxSlots
	}
	return 1
}
