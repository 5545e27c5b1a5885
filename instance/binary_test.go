package instance_test

import (
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
)

// Alone, a member never waits, so a driver that fed it round after round would never return.
func TestSafeAlgorithmRestsInAGroupOfOne(t *testing.T) {
	var out instance.Output
	b := instance.NewSafe(instance.Group{N: 1})
	b.Propose(1, nothing())
	b.Deliver(roundBit(1, 1), &out)
	expect(t, "output", &out, &instance.Output{Sends: toAll(aux(1, one)), Decision: new(roundBit(1, 1))})
}

// inRound1 returns member 3 of 4 after it has proposed 1 and BV-delivered values.
func inRound1(timeouts instance.Timeouts, values ...instance.Bit) (*instance.Binary, *instance.Output) {
	var out instance.Output
	b := instance.NewPsync(instance.Group{N: 4, Self: 3}, timeouts)
	b.Propose(1, nothing())
	for _, v := range values {
		b.Deliver(roundBit(1, v), &out)
	}
	return b, &out
}

func anHour(int) time.Duration { return time.Hour }

func TestLaggardWaitsForNoTimerOfAnEarlierMiniRound(t *testing.T) {
	b, out := inRound1(anHour, 1)
	expect(t, "sends before the timer", out.Sends, nil)
	expect(t, "AUX from t members", hear(b, aux(1, one), 0), nothing())
	out = hear(b, aux(1, one), 1)
	expect(t, "AUX from t+1 members", out.Sends, toAll(aux(1, one)))
	expect(t, "decision before the second timer", out.Decision, nil)
	b.Reached(2, out)
	expect(t, "decision once t+1 members are in round 2", out.Decision, new(roundBit(1, 1)))
}

func TestCoordinatorIsFollowedOnlyWithinBinValues(t *testing.T) {
	for _, test := range []struct {
		binValues       []instance.Bit
		suggested, want instance.Bits
	}{
		{[]instance.Bit{1, 0}, zero, zero},
		{[]instance.Bit{0, 1}, one, one},
		{[]instance.Bit{1}, zero, one},
	} {
		b, out := inRound1(anHour, test.binValues...)
		hear(b, coord(1, test.suggested), 0)
		b.Timeout(out.Timers[0].Tag, out)
		expect(t, "AUX", out.Sends, toAll(aux(1, test.want)))
	}
}

func TestCoordinatorSuggestsItsFirstValueAtOnce(t *testing.T) {
	for first := range instance.Bit(2) {
		var out instance.Output
		b := instance.NewPsync(instance.Group{N: 4}, anHour)
		b.Deliver(roundBit(1, first), &out)
		b.Deliver(roundBit(1, 1-first), &out)
		b.Propose(1, &out)
		expect(t, "sends", out.Sends, toAll(coord(1, first.Set())))
	}
}

// Line New5: a faulty AUX must not spoil a round in which the coordinator was followed.
func TestOwnAuxIsPreferredAmongTheQuorums(t *testing.T) {
	for _, test := range []struct {
		suggested, third instance.Bits
		want             instance.Bit
	}{{zero, one, 0}, {0, zero, 1}} {
		b, out := inRound1(anHour, 0, 1)
		hear(b, coord(1, test.suggested), 0)
		b.Timeout(out.Timers[0].Tag, out)
		hear(b, aux(1, zero), 0, 1)
		hear(b, aux(1, test.third), 2) // either way, quorums exist for {0} and for {0,1}
		b.Reached(2, out)
		expect(t, "the next estimate", out.Estimates, []instance.RoundBit{roundBit(2, test.want)})
	}
}

func TestOneCoordCountsAndOnlyFromTheCoordinator(t *testing.T) {
	b, out := inRound1(anHour, 0, 1)
	expect(t, "COORD from another", hear(b, coord(1, one), 1), blaming(1, instance.WrongSender))
	expect(t, "COORD, twice", hear(b, coord(1, zero), 0, 0), nothing())
	expect(t, "a second value", hear(b, coord(1, one), 0), blaming(0, instance.ConflictingVote))
	b.Timeout(out.Timers[0].Tag, out)
	expect(t, "AUX", out.Sends, toAll(aux(1, zero)))
}

func TestOneAuxCountsPerSender(t *testing.T) {
	b, _ := inRound1(nil, 1)
	expect(t, "repeats", hear(b, aux(1, one), 0, 0, 0), nothing())
	hear(b, aux(1, zero), 1)
	expect(t, "a second AUX", hear(b, aux(1, one), 1), blaming(1, instance.ConflictingVote))
}

func TestAuxOutsideBinValuesBlocksNobody(t *testing.T) {
	b, _ := inRound1(nil, 1)
	hear(b, aux(1, zero), 0)
	expect(t, "a quorum with the bad AUX", hear(b, aux(1, one), 1), nothing())
	expect(t, "a quorum without it", hear(b, aux(1, one), 2).Decision, new(roundBit(1, 1)))
}

func TestAuxOutsideBinValuesCountsOnceInside(t *testing.T) {
	b, _ := inRound1(nil, 1)
	out := hear(b, aux(1, zero), 0, 1)
	expect(t, "output while 0 is outside", out, nothing())
	b.Deliver(roundBit(1, 0), out)
	expect(t, "output", out, &instance.Output{Estimates: []instance.RoundBit{roundBit(2, 1)}})
}

func TestBinaryBlamesMalformedVotes(t *testing.T) {
	for _, vote := range []instance.Vote{aux(1, 0), aux(1, 4), aux(0, one), aux(-1, one), coord(1, 0), coord(1, both), est(1, one), {Round: 1}} {
		b, _ := inRound1(nil, 1)
		expect(t, "output", hear(b, vote, 0), blaming(0, instance.MalformedVote))
	}
}

func TestBVCountsSendersNotMessages(t *testing.T) {
	bv := instance.NewBV(instance.Group{N: 7, Self: 6}, 2)
	expect(t, "t senders, often", hear(bv, est(2, one), 0, 1, 0, 1, 0), nothing())
	expect(t, "t+1 senders", hear(bv, est(2, one), 2), &instance.Output{Sends: toAll(est(2, one)), Reached: 2})
	expect(t, "2t+1 senders", hear(bv, est(2, one), 3).BinValues, []instance.RoundBit{roundBit(2, 1)})
	expect(t, "more senders", hear(bv, est(2, one), 4, 5), nothing())
}

func TestBVBlamesMalformedVotes(t *testing.T) {
	for _, vote := range []instance.Vote{est(1, 0), est(1, both), est(1, 4), est(2, one), aux(1, one)} {
		bv := instance.NewBV(instance.Group{N: 4}, 1)
		expect(t, "output", hear(bv, vote, 2), blaming(2, instance.MalformedVote))
	}
}
