// Package reduction turns n binary consensus instances, one per member's
// proposal, into one decision: Figure 3 of the DBFT paper, as a pure state
// machine. Comments such as "(05)" are that figure's line numbers.
//
// Instance k decides 1 only if a correct member RB-delivered a valid proposal
// from member k, which all correct members then do. They agree on every instance
// and on every accepted proposal, so they compute the same result.
package reduction

import "github.com/dbft/dbft/instance"

// Rule says when to give up on missing proposals, and what the result is.
type Rule uint8

const (
	// Quorum gives up once n−t proposals are accepted, and chooses the most
	// frequent, ties going to the lowest index. Most of those come from correct
	// members, so if they all propose the same value, that value is chosen.
	Quorum Rule = iota
	// First is the paper's rule. It gives up once one proposal is accepted and
	// chooses the lowest accepted index, which may be a faulty member's.
	First
	// All is the log's rule. It gives up once n−t instances have decided, either
	// way, and a grace has passed, and chooses every accepted proposal.
	All
)

// Output collects what a [Reduction] asks of its driver.
type Output struct {
	// Accept lists the instances whose Binary.Accept is due.
	Accept instance.Set
	// Reject lists the instances to which 0 is proposed.
	Reject instance.Set
	// Grace asks the driver to call GraceOver after a short while.
	Grace bool
	// Chosen is set once: the proposers whose values make up the result.
	Chosen *instance.Set
	Faults []instance.Fault
}

// Reduction is one member's state in one multivalued consensus.
type Reduction struct {
	group instance.Group
	rule  Rule

	digests   []instance.Digest
	delivered instance.Set // valid proposals
	proposed  instance.Set // instances that this member has joined
	decided   instance.Set
	accepted  instance.Set // instances that decided 1

	graceAsked, graceOver, done bool
}

// New returns a reduction. The driver RB-broadcasts this member's value (01).
func New(g instance.Group, rule Rule) *Reduction {
	return &Reduction{group: g, rule: rule, digests: make([]instance.Digest, g.N)}
}

// Absent proposes 0 at once for up to t members that seem to be away, so that
// their instances end together with the others. Only the rule All counts zeros,
// and so only it can afford a wrong guess; the other rules ignore the call.
// Call it once, before any other method.
func (r *Reduction) Absent(members instance.Set, out *Output) {
	for k := range members.All() {
		if r.rule == All && r.proposed.Len() < r.group.T() {
			r.reject(k, out)
		}
	}
}

// Delivered takes member k's RB-delivered proposal (11). Valid is the verdict of
// the valid() predicate, which must be the same at every member.
func (r *Reduction) Delivered(k int, digest instance.Digest, valid bool, out *Output) {
	if !valid {
		out.Faults = append(out.Faults, instance.Fault{Member: k, Kind: instance.InvalidProposal})
		r.reject(k, out) // no correct member will accept it
		return
	}
	r.digests[k] = digest
	r.delivered.Add(k)
	r.proposed.Add(k)
	out.Accept.Add(k) // (03), also after a proposal of 0
	r.act(out)
}

// Opposed says that 0 entered the first round's bin_values of instance k. A
// correct member has then given up on k, and waiting longer would hold it up.
func (r *Reduction) Opposed(k int, out *Output) { r.reject(k, out) }

// Decided takes the decision of instance k (12).
func (r *Reduction) Decided(k int, v instance.Bit, out *Output) {
	r.decided.Add(k)
	if v == 1 {
		r.accepted.Add(k)
	}
	r.act(out)
}

// GraceOver ends the wait that Output.Grace asked for.
func (r *Reduction) GraceOver(out *Output) {
	r.graceOver = true
	r.act(out)
}

func (r *Reduction) reject(k int, out *Output) {
	if r.proposed.Add(k) {
		out.Reject.Add(k)
	}
}

func (r *Reduction) act(out *Output) {
	if r.waitedEnough(out) { // (04)
		for k := range r.group.N { // (05)
			r.reject(k, out) // (06)
		}
	}
	if r.done {
		return
	}
	if chosen, ok := r.choose(); ok {
		r.done = true
		out.Chosen = new(chosen) // (10)
	}
}

func (r *Reduction) waitedEnough(out *Output) bool {
	switch {
	case r.proposed.Len() == r.group.N:
		return false // nobody is left to give up on
	case r.rule == First:
		return r.accepted.Len() >= 1
	case r.rule == Quorum:
		return r.accepted.Len() >= r.group.Quorum()
	case r.decided.Len() >= r.group.Quorum() && !r.graceAsked:
		r.graceAsked, out.Grace = true, true
	}
	return r.graceAsked && r.graceOver
}

// choose returns the result, once no later event can change it.
func (r *Reduction) choose() (chosen instance.Set, ok bool) {
	if r.rule == First {
		return r.lowestAccepted()
	}
	if r.decided.Len() < r.group.N { // (07)
		return chosen, false
	}
	for k := range r.accepted.All() {
		if !r.delivered.Has(k) { // (09)
			return chosen, false
		}
	}
	if r.rule == All {
		return r.accepted, true
	}
	return r.mostFrequent()
}

// lowestAccepted is line 08 with the paper's eager return: higher instances
// cannot change the result, so it does not wait for them.
func (r *Reduction) lowestAccepted() (chosen instance.Set, ok bool) {
	for k := 0; k < r.group.N && r.decided.Has(k); k++ {
		if r.accepted.Has(k) {
			chosen.Add(k)
			return chosen, r.delivered.Has(k) // (09)
		}
	}
	return chosen, false
}

func (r *Reduction) mostFrequent() (chosen instance.Set, ok bool) {
	counts := make(map[instance.Digest]int)
	most := 0
	for k := range r.accepted.All() {
		counts[r.digests[k]]++
		most = max(most, counts[r.digests[k]])
	}
	for k := range r.accepted.All() {
		if counts[r.digests[k]] == most {
			chosen.Add(k)
			return chosen, true
		}
	}
	return chosen, false
}
