package instance_test

import (
	"math"
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
)

func TestThresholdsHoldForEveryGroupSize(t *testing.T) {
	for n := 1; n <= instance.MaxMembers; n++ {
		g := instance.Group{N: n}
		f := g.T()
		for claim, holds := range map[string]bool{
			"t is the largest number below n/3":       3*f < n && 3*(f+1) >= n,
			"two quorums share a correct member":      2*g.Quorum()-n > f,
			"two ECHO quorums share a correct member": 2*g.EchoQuorum()-n > f,
			"no smaller ECHO quorum would do":         2*(g.EchoQuorum()-1)-n <= f,
			"an ECHO quorum has t+1 correct holders":  g.EchoQuorum()-f >= g.OneCorrect(),
			"the correct members reach any threshold": max(g.Quorum(), g.EchoQuorum(), g.MostlyCorrect()) <= n-f,
			"2t+1 members make all others join":       g.MostlyCorrect()-f >= g.OneCorrect() && g.OneCorrect() > f,
			"coordinators take turns from member 0":   g.Coordinator(1) == 0 && g.Coordinator(n) == n-1 && g.Coordinator(n+1) == 0,
			"members are numbered from 0 to n-1":      g.Has(0) && g.Has(n-1) && !g.Has(-1) && !g.Has(n),
		} {
			if !holds {
				t.Errorf("n=%d: not true: %s", n, claim)
			}
		}
	}
}

func TestDefaultTimeoutsStartAtZeroAndGrowWithoutOverflow(t *testing.T) {
	for round := 1; round <= 3; round++ {
		expect(t, "an early round's timeout", instance.DefaultTimeouts(round), 0)
	}
	for round := 4; round <= 3000; round++ {
		if instance.DefaultTimeouts(round) <= instance.DefaultTimeouts(round-1) {
			t.Fatalf("the timeout does not grow in round %d", round)
		}
	}
	for _, round := range []int{1 << 20, math.MaxInt32, math.MaxInt} {
		if got := instance.DefaultTimeouts(round); got < instance.DefaultTimeouts(3000) {
			t.Errorf("round %d has the timeout %v", round, got)
		}
	}
}

func TestSetHoldsMembersAcrossWords(t *testing.T) {
	var set instance.Set
	members := []int{0, 63, 64, 200, instance.MaxMembers - 1}
	for _, m := range members {
		if !set.Add(m) || set.Add(m) {
			t.Errorf("member %d must be new exactly once", m)
		}
	}
	expect(t, "members", slices.Collect(set.All()), members)
	set.Remove(64)
	expect(t, "size", set.Len(), 4)
	expect(t, "has the removed member", set.Has(64), false)
}
