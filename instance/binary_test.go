package instance_test

import (
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/bare"
)

// propose starts a binary consensus, and returns the values that were proposed.
func propose(c *bare.Cluster) (proposed instance.Bits) {
	for _, m := range c.Correct {
		v := c.RandomBit()
		proposed |= v.Set()
		m.ProposeBit(v)
	}
	return proposed
}

func TestBBCTermination(t *testing.T) {
	bare.Sweep(t, 100, func(t *testing.T, cfg bare.Config) {
		c := bare.New(t, cfg)
		propose(c)
		c.Run()
		if _, undecided := c.Outcome(); undecided > 0 {
			c.Fatalf("%d members never decide", undecided)
		}
	})
}

// sweepSafety runs both algorithms in a network that never becomes timely.
func sweepSafety(t *testing.T, holds func(proposed, decided instance.Bits) bool) {
	var everDecided instance.Bits
	bare.Sweep(t, 100, func(t *testing.T, cfg bare.Config) {
		cfg.Safe = cfg.Seed%3 == 0
		c := bare.New(t, cfg)
		proposed := propose(c)
		c.Disorder(2 * c.Span())
		decided, _ := c.Outcome()
		if !holds(proposed, decided) {
			c.Fatalf("proposed %v, decided %v", proposed, decided)
		}
		everDecided |= decided
	})
	expect(t, "values decided in some run", everDecided, both)
}

func TestBBCAgreement(t *testing.T) {
	sweepSafety(t, func(_, decided instance.Bits) bool { return decided != both })
}

func TestBBCValidity(t *testing.T) {
	sweepSafety(t, func(proposed, decided instance.Bits) bool { return decided&^proposed == 0 })
}

func TestOneLiarTooManyBreaksAgreement(t *testing.T) {
	for seed := range uint64(200) {
		c := bare.New(t, bare.Config{N: 4, Seed: seed, Faulty: bare.SetOf(0, 1), Lying: true})
		c.Member(2).ProposeBit(0)
		c.Member(3).ProposeBit(1)
		c.Disorder(c.Span())
		if decided, _ := c.Outcome(); decided == both {
			return
		}
	}
	t.Error("the liars are too weak to show anything")
}

func TestUnanimityDecidesOneInRound1AndZeroInRound2WithoutTimers(t *testing.T) {
	for _, want := range []instance.RoundBit{roundBit(1, 1), roundBit(2, 0)} {
		c := bare.New(t, bare.Config{N: 7})
		for _, m := range c.Correct {
			m.ProposeBit(want.Bit)
		}
		expect(t, "message delays", c.Lockstep(func(m *bare.Member) bool { return len(m.Decided) > 0 }), 2*want.Round)
		c.Settle()
		for _, m := range c.Correct {
			expect(t, "decision", m.Decided[0], want)
			expect(t, "the last round voted in", m.Sent[len(m.Sent)-1].Round, want.Round)
		}
	}
}

// Alone, a member never waits, so a driver that fed it round after round would never return.
func TestSafeAlgorithmRestsInAGroupOfOne(t *testing.T) {
	var out instance.Output
	b := instance.NewSafe(instance.Group{N: 1})
	b.Propose(1, nothing())
	b.Deliver(roundBit(1, 1), &out)
	expect(t, "output", &out, &instance.Output{Sends: toAll(aux(1, one)), Decision: new(roundBit(1, 1))})
}

func TestBinaryRecallNeverContradicts(t *testing.T) {
	bare.Sweep(t, 60, func(t *testing.T, cfg bare.Config) {
		c := bare.New(t, cfg)
		proposed := propose(c)
		for range 2 * cfg.N {
			c.Disorder(c.Rand.IntN(2 * cfg.N * cfg.N))
			m, v := c.Correct[c.Rand.IntN(len(c.Correct))], c.RandomBit()
			c.Crash(m)
			m.ProposeBit(v)
			proposed |= v.Set()
		}
		c.Settle()
		if decided, undecided := c.Outcome(); decided == both || decided&^proposed != 0 || undecided > 0 {
			c.Fatalf("proposed %v, decided %v, %d undecided", proposed, decided, undecided)
		}
	})
}

func TestDecidingIsNotStopping(t *testing.T) {
	hangs := map[bool]int{}
	for seed := range uint64(200) {
		for _, stop := range []bool{false, true} {
			cfg := bare.Config{N: 4, Seed: seed, Faulty: bare.SetOf(0), Lying: true}
			c := bare.New(t, cfg)
			c.Gag = func(m bare.Message) bool { return stop && len(c.Member(m.From).Decided) > 0 }
			propose(c)
			c.Run()
			_, undecided := c.Outcome()
			hangs[stop] += undecided
		}
	}
	if hangs[false] > 0 || hangs[true] == 0 {
		t.Errorf("undecided members: %d, and %d if deciders go silent", hangs[false], hangs[true])
	}
}

func TestHaltedMemberStillEchoesEarlierRounds(t *testing.T) {
	for _, echoes := range []bool{true, false} {
		c := bare.New(t, bare.Config{N: 4, Faulty: bare.SetOf(0)})
		help := func(vote instance.Vote, to ...int) {
			c.Tell(0, 0, vote, to...)
			c.SettleExcept(func(m bare.Message) bool {
				return m.To == 1 && m.Kind == instance.Est && m.Round == 1 && m.Bits == one
			})
		}
		c.Member(1).ProposeBit(0)
		c.Member(2).ProposeBit(1)
		c.Member(3).ProposeBit(1)
		help(est(1, one), 2) // member 2 alone gets 1 into bin_values, and sends AUX{1}
		for round := 1; round <= 4; round++ {
			help(est(round, zero), 1, 2, 3)
			help(aux(round, zero), 1, 2)
			if round == 2 {
				help(est(2, one), 1, 2) // the deciders see dissent, and go on to the halt
			}
		}
		halted := c.Member(1)
		expect(t, "member 1's decision", halted.Decided[0], roundBit(2, 0))
		expect(t, "member 1's last vote", halted.Sent[len(halted.Sent)-1].Vote, aux(4, zero))
		expect(t, "member 3's decisions so far", len(c.Member(3).Decided), 0)

		c.Gag = func(m bare.Message) bool { return !echoes && m.From == 1 }
		c.Settle()
		_, undecided := c.Outcome()
		expect(t, "all decide", undecided == 0, echoes)
	}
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

func TestLongPartitionLeavesNoLongTimeout(t *testing.T) {
	var longest time.Duration
	c := bare.New(t, bare.Config{N: 4, Timeouts: func(round int) time.Duration {
		longest = max(longest, instance.DefaultTimeouts(round))
		return instance.DefaultTimeouts(round)
	}})
	for _, m := range c.Correct {
		m.ProposeBit(instance.Bit(m.Self % 2))
	}
	c.SettleExcept(func(m bare.Message) bool { return m.From/2 != m.To/2 }) // lets every timer run out
	expect(t, "the longest timeout in the partition", longest, 0)
	c.Settle()
	_, undecided := c.Outcome()
	expect(t, "undecided members after it", undecided, 0)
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
