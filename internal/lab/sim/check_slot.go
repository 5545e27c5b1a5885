package sim

import (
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
	switch s.Protocol {
	case Log:
	case RB:
		for k := range s.Members {
			if s.isCorrect(k) {
				due.Add(k)
			}
		}
	case BV:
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
