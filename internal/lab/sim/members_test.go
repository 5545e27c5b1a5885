package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
)

// change has all members approve one more, some time into the last epoch.
func (s *Scenario) change(after time.Duration, adds bool, removes int) *Scenario {
	c := Change{Adds: adds, Removes: removes}
	for _, k := range s.rosters()[len(s.Changes)] {
		c.Steps = append(c.Steps, Step{k, after, Planned})
	}
	if s.Changes = append(s.Changes, c); adds {
		s.Members = append(s.Members, faulty.Correct)
	}
	return s
}

func (s *Scenario) leakingKeys() *Scenario {
	for i := range s.Changes {
		s.Changes[i].Leaks, s.Changes[i].Lag = s.Changes[i].Removes != Nobody, 20*s.Delay
	}
	return s
}

func TestSeedsWithChanges(t *testing.T) {
	count := 400
	if testing.Short() {
		count = 60
	}
	c := sweep(t, Options{Protocol: Members}, 1, count).Counts
	if t.Logf("%+v", c); c.Changes < count || min(c.Leaks, c.Restarts, c.Barriers, c.Faults) == 0 {
		t.Errorf("the seeds leave something out: %+v", c)
	}
}

func TestSeedsCoverEveryKindOfChange(t *testing.T) {
	seen := make(map[string]bool)
	for seed := range uint64(3000) {
		s := Options{Protocol: Members}.Scenario(seed)
		for epoch, roster := range s.rosters() {
			if seen[fmt.Sprint("n=", len(roster))] = true; count(roster, s.countsAsFaulty) > groupOf(roster).T() {
				t.Fatalf("seed %d has too many faults in epoch %d: %v", seed, epoch, s)
			}
		}
		for _, name := range s.Behaviors() {
			seen[name] = true
		}
		for _, c := range s.Changes {
			seen[fmt.Sprint(c.Adds, c.Removes != Nobody)] = true
		}
	}
	for _, want := range []string{
		"n=1", "n=8", "true true", "true false", "false true", "twins", "hoarding",
		"fickle", "bad-approvals", "false-reports", "false-epoch", "deserting", "turning-away",
	} {
		if !seen[want] {
			t.Errorf("no seed has %s", want)
		}
	}
}

func TestTargetCommitsHardlyPauseAtAChange(t *testing.T) {
	for _, c := range []struct {
		n       int
		adds    bool
		removes int
		member0 faulty.Behavior
	}{
		{4, true, Nobody, ""}, {4, true, 0, ""}, {4, true, 0, faulty.Mute}, {4, false, 0, ""}, {6, true, Nobody, ""}, {7, true, 0, ""}, {7, false, 0, ""},
	} {
		s := defaultLog(c.n, "", 0)
		s.Members[0] = c.member0
		s.change(40*s.Delay, c.adds, c.removes).feed(0, 160*s.Delay, 2*s.Delay, 1, 2, 3)
		w := newWorld(s, nil)
		if w.play(t.Context()); w.check.violation != nil {
			t.Fatalf("%v: %v", s, w.check.violation)
		}
		var pause, last time.Duration
		for _, b := range w.check.log.blocks {
			if at := w.check.members[1].committedAt[b.Height]; b.Len() > 0 {
				if last > 30*s.Delay {
					pause = max(pause, at-last)
				}
				last = at
			}
		}
		if end := w.check.members[1].committedAt[w.check.last().Since]; end+30*s.Delay > last {
			t.Errorf("%v: the load ends at %v, and the epoch at %v", s, last, end)
		}
		t.Logf("%v: %d message delays", s, (pause+s.Delay-1)/s.Delay)
		atMost(t, s.String(), pause, 20*s.Delay)
	}
}

func TestNoneOfTheFoundersIsLeft(t *testing.T) {
	s := calmLog(1, 0, "")
	for range 6 {
		s.change(0, true, Nobody)
	}
	for k := range 3 {
		s.change(0, false, k)
	}
	if outcome := mustRun(t, s.leakingKeys().feed(0, 4*time.Second, 200*ms, 3)); outcome.Leaks != 3 || outcome.Stranded > 0 {
		t.Errorf("%+v", outcome.Counts)
	}
}

// Member 3 sleeps through an epoch of which two members, more than its t, are impostors by the time that it wakes.
func TestSleeperIsNotMisledByMembersThatItNeverKnew(t *testing.T) {
	for seed := range uint64(4) {
		s := calmLog(4, 0, "").change(0, true, Nobody).change(0, true, 0).change(0, true, 4).leakingKeys()
		s.Seed, s.Snapshots, s.StateSize, s.Far, s.Distance = seed, seed > 1, chunkSize, setOf(1, 2), 2*s.Delay
		if outcome := mustRun(t, s.suffer(Kill, 0, 20*time.Second, 3)); outcome.Leaks != 2 || outcome.Stranded > 0 {
			t.Errorf("%+v", outcome.Counts)
		}
	}
}

// Member 1 falls silent after the switch, so the leaver and member 2 are the only ones to vouch for the last block.
func TestLeaverStaysWhileItsWordIsNeeded(t *testing.T) {
	s := calmLog(4, 0, "").change(0, true, 0).suffer(Kill, 0, 2*time.Minute, 3)
	s.Members[1], s.Silence, s.Changes[0].Lag = faulty.Diverging, time.Second, 2*time.Second
	if outcome := mustRun(t, s); outcome.Stranded+outcome.StrandedTogether > 0 {
		t.Errorf("%+v", outcome.Counts)
	}
}

func TestLeaverDoesNotWaitForAMemberThatIsDown(t *testing.T) {
	s := calmLog(4, 0, "").change(0, true, 0).suffer(Kill, 0, 5*time.Minute, 3)
	s.Changes[0].Lag = 30 * time.Second
	w := newWorld(s, nil)
	w.at(35*time.Second+lastSession, func() {
		if !w.check.members[0].hasLeft {
			t.Error("it still runs, though the newcomer has caught up")
		}
	})
	if w.play(t.Context()); w.check.violation != nil {
		t.Error(w.check.violation)
	}
}

func TestSleeperWhoseMembersAreGoneNeedsAnInvitation(t *testing.T) {
	s := calmLog(4, 0, "").change(0, true, 0).change(0, true, 1).suffer(Kill, 0, time.Minute, 3)
	if outcome := mustRun(t, s); outcome.Stranded != 1 {
		t.Errorf("%+v", outcome.Counts)
	}
}

// The forged chain is good enough for a node whose assumption does not hold.
func TestImpostorsMisleadANodeThatTrustsTooManyOfThem(t *testing.T) {
	for seed := range uint64(2) {
		s := calmLog(4, 0, "").change(0, true, 0).change(0, true, 1).suffer(Kill, 0, time.Minute, 3)
		s.Seed, s.Snapshots = seed, true
		w := newWorld(s, nil)
		w.at(30*time.Second, func() {
			for k := range 2 {
				w.Members[k] = faulty.Impostor
				w.nodes[k][0].startForged(0)
			}
		})
		if w.play(t.Context()); w.check.violation == nil || w.check.violation.Property != Agreement {
			t.Errorf("seed %d: %v", seed, w.check.violation)
		}
	}
}

func TestChangeThatWasUndoneCannotBeApprovedAgain(t *testing.T) {
	s := calmLog(4, 0, "").change(0, true, Nobody).change(0, false, 4).change(0, false, 0).suffer(Kill, 0, 10*time.Second, 3)
	for _, k := range []int{1, 3} { // one asks before its chain has the removal
		s.Changes[2].Steps = slices.Insert(s.Changes[2].Steps, 0, Step{k, 0, Reuse})
	}
	s.Changes[0].Steps, s.Changes[1].Steps = s.Changes[0].Steps[:3], slices.Delete(s.Changes[1].Steps, 3, 4)
	mustRun(t, s)
}

func TestApprovalOfAnEarlierEpochCountsForNothing(t *testing.T) {
	s := calmLog(4, 0, "").change(10*ms, true, Nobody).change(time.Second, false, 0)
	s.Changes[0].Steps[3] = Step{3, 0, Rival}
	for k := range 3 { // one short of a quorum
		s.Changes[1].Steps = slices.Insert(s.Changes[1].Steps, 0, Step{k, 0, Rival})
	}
	mustRun(t, s)
}

// The leaver and a sleeper give member 3 a fence far below the heights at which it has voted.
func TestFenceOfAnEarlierEpochIsLearntAgain(t *testing.T) {
	s := calmLog(4, 0, "").change(0, true, 0).feed(0, 2*time.Second, 20*ms, 1)
	mustRun(t, s.suffer(Kill, 0, 1500*ms, 2).suffer(DiskLoss, 1500*ms, 0, 3))
}

func TestTargetFickleMembersMakeFewEmptyBlocks(t *testing.T) {
	s := defaultLog(4, faulty.Fickle, 0).change(70*time.Second, true, 0)
	if outcome := measure(t, s); outcome.EmptyBlocks < 48 {
		t.Errorf("the attack makes only %d empty blocks", outcome.EmptyBlocks)
	}
}

func TestEachCheckOfEpochsCanFail(t *testing.T) {
	planned := chain.Change{Add: keyOf(4), Remove: keyOf(0)}
	all := func(c *checker, items chain.Items, members ...int) {
		for _, k := range members {
			c.countItems(k, items, 1)
		}
	}
	approve := func(c *checker, change chain.Change, members ...int) {
		all(c, chain.Items{Approval: &change}, members...)
	}
	end := func(c *checker, height uint64, numbers ...int) {
		b := &chain.Block{Header: chain.Header{Height: height}}
		for _, k := range numbers {
			b.Next = append(b.Next, chain.Member{Number: k, Key: keyOf(k)})
		}
		all(c, chain.Items{Report: new(chain.Slots)}, 0, 1, 2)
		c.endEpoch(b)
	}
	changed := func(c *checker) { approve(c, planned, 0, 1, 2); end(c, 5, 1, 2, 3, 4) }
	vote := func(c *checker, member int, epoch uint32, height uint64) {
		c.sent(member, &message.Message{Kind: message.Aux, Epoch: epoch, Slot: message.Slot{Number: height}})
	}
	result := func(value string) replica.Result { return replica.Result{Slot: First.slot(), Value: []byte(value)} }
	for _, c := range []struct {
		name   string
		want   Property
		events func(c *checker)
	}{
		{"a true change", "", func(c *checker) { vote(c, 1, 0, 5); changed(c); vote(c, 1, 1, 6); c.left(0) }},
		{"too few approvals", TrueMembers, func(c *checker) { approve(c, planned, 0, 1); end(c, 5, 1, 2, 3, 4) }},
		{"a withdrawn approval", TrueMembers, func(c *checker) {
			approve(c, planned, 0, 1)
			approve(c, chain.Change{}, 0)
			approve(c, planned, 2)
			end(c, 5, 1, 2, 3, 4)
		}},
		{"a key taken again", TrueMembers, func(c *checker) { approve(c, chain.Change{Add: keyOf(0)}, 0, 1, 2); end(c, 5, 0, 1, 2, 3, 4) }},
		{"a number given again", TrueMembers, func(c *checker) { approve(c, planned, 0, 1, 2); end(c, 5, 0, 1, 2, 3) }},
		{"an early end", TrueMembers, func(c *checker) { approve(c, planned, 0, 1, 2); end(c, 4, 1, 2, 3, 4) }},
		{"an end below a vote", WithinEpoch, func(c *checker) { vote(c, 1, 0, 6); changed(c) }},
		{"a vote beyond the end", WithinEpoch, func(c *checker) { changed(c); vote(c, 1, 0, 6) }},
		{"a vote before the start", WithinEpoch, func(c *checker) { changed(c); vote(c, 1, 1, 5) }},
		{"a leaver's vote", WithinEpoch, func(c *checker) { changed(c); vote(c, 0, 1, 6) }},
		{"a vote below a lost one", NoConflict, func(c *checker) { vote(c, 1, 0, 5); c.died(1, true); vote(c, 1, 0, 4) }},
		{"a member that stops", TrueMembers, func(c *checker) { c.left(1) }},
		{"slots used up", TrueMembers, func(c *checker) {
			c.trusts(1, replica.Membership{Trusted: new(chain.Epoch), Newest: &chain.Epoch{FirstSlots: chain.Slots{0, 2}}})
		}},
		{"two results", Agreement, func(c *checker) { c.result(1, result("a")); c.result(4, result("b")) }},
		{"an approval that is not in the chain", Receipts, func(c *checker) { c.approved(1, &replica.Approval{Change: planned}) }},
		{"a leaver's false error", Receipts, func(c *checker) { changed(c); c.skipped(0, []string{"a"}, 1, replica.ErrRemoved) }},
	} {
		check := newChecker(calmLog(4, 0, "").change(0, true, 0), new(time.Duration))
		var got Property
		if c.events(check); check.violation != nil {
			got = check.violation.Property
		}
		if got != c.want {
			t.Errorf("%s: got %v, want a violation of %q", c.name, check.violation, c.want)
		}
	}
}
