package reduction_test

import (
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/reduction"
)

// script drives one reduction of seven members, and gathers all its output.
type script struct {
	*reduction.Reduction
	out reduction.Output
}

func newScript(rule reduction.Rule) *script {
	return &script{Reduction: reduction.New(instance.Group{N: 7}, rule)}
}

func (s *script) accept(value string, members ...int) {
	for _, k := range members {
		s.Delivered(k, instance.Sum([]byte(value)), true, &s.out)
		s.Decided(k, 1, &s.out)
	}
}

func (s *script) refuse(members ...int) {
	for _, k := range members {
		s.Decided(k, 0, &s.out)
	}
}

func expectSet(t *testing.T, what string, got *instance.Set, want ...int) {
	t.Helper()
	var members []int
	if got != nil {
		members = slices.Collect(got.All())
	}
	if !slices.Equal(members, want) {
		t.Fatalf("%s: %v, want %v", what, members, want)
	}
}

func TestFirstReturnsOnceAllLowerInstancesDecidedZero(t *testing.T) {
	s := newScript(reduction.First)
	s.accept("v", 2)
	expectSet(t, "rejected", &s.out.Reject, 0, 1, 3, 4, 5, 6)
	s.refuse(0)
	expectSet(t, "chosen while instance 1 is open", s.out.Chosen)
	s.refuse(1)
	expectSet(t, "chosen", s.out.Chosen, 2)
}

func TestQuorumChoosesTheMostFrequentValueAndTheLowestOnATie(t *testing.T) {
	s := newScript(reduction.Quorum)
	s.accept("rare", 0)
	s.accept("v", 2, 3)
	s.accept("w", 1)
	expectSet(t, "rejected below a quorum", &s.out.Reject)
	s.accept("w", 4)
	expectSet(t, "rejected", &s.out.Reject, 5, 6)
	s.refuse(5, 6)
	expectSet(t, "chosen", s.out.Chosen, 1)
}

func TestAllCountsZerosAndWaitsOutTheGrace(t *testing.T) {
	s := newScript(reduction.All)
	s.Absent(setOf(0, 1, 2, 3), &s.out)
	expectSet(t, "rejected as absent, t at most", &s.out.Reject, 0, 1)
	s.refuse(0, 1)
	s.accept("v", 2, 3, 4)
	if !s.out.Grace {
		t.Fatal("n-t decisions asked for no grace")
	}
	s.accept("just in time", 5)
	expectSet(t, "rejected within the grace", &s.out.Reject, 0, 1)
	s.GraceOver(&s.out)
	expectSet(t, "rejected after it", &s.out.Reject, 0, 1, 6)
	s.refuse(6)
	expectSet(t, "chosen", s.out.Chosen, 2, 3, 4, 5)
}

func TestOpposedOrInvalidProposalIsRejectedAtOnce(t *testing.T) {
	s := newScript(reduction.Quorum)
	s.Opposed(1, &s.out)
	s.Delivered(2, instance.Digest{}, false, &s.out)
	expectSet(t, "rejected", &s.out.Reject, 1, 2)
}

func TestRulesForOneValueIgnoreAbsence(t *testing.T) {
	for _, rule := range []reduction.Rule{reduction.Quorum, reduction.First} {
		s := newScript(rule)
		s.Absent(setOf(0), &s.out)
		expectSet(t, "rejected", &s.out.Reject)
	}
}

func TestResultWaitsForAnAcceptedProposalToArrive(t *testing.T) {
	for _, rule := range []reduction.Rule{reduction.Quorum, reduction.First, reduction.All} {
		s := newScript(rule)
		s.Opposed(0, &s.out)
		s.Decided(0, 1, &s.out)
		s.accept("v", 1, 2, 3, 4, 5, 6)
		expectSet(t, "chosen without the proposal", s.out.Chosen)
		s.Delivered(0, instance.Sum([]byte("v")), true, &s.out)
		if s.out.Chosen == nil || !s.out.Chosen.Has(0) {
			t.Errorf("rule %d chose %v", rule, s.out.Chosen)
		}
	}
}

func setOf(members ...int) (set instance.Set) {
	for _, k := range members {
		set.Add(k)
	}
	return set
}
