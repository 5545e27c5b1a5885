package coin_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/dbft/dbft/bench/internal/coin"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/sim"
	"github.com/dbft/dbft/internal/node/machine"
)

// withCoins runs the baseline against the liars and the schedules that Psync is tested with.
// In half of the runs the liars' shares are false.
func withCoins(s *sim.Scenario, coins []coin.Coin) *sim.Scenario {
	s.Attack, s.Outages = "", nil
	s.Bare = &sim.Bare{Rival: func(g instance.Group) machine.Consensus {
		if s.Members[g.Self] != faulty.Correct && s.Seed%2 == 0 {
			return coin.New(g, forged{coins[g.Self]}, s.Seed%3)
		}
		return coin.New(g, coins[g.Self], s.Seed%3)
	}}
	return s
}

type forged struct{ coin.Coin }

func (f forged) Reveal(toss coin.Toss) coin.Share {
	share := f.Coin.Reveal(toss)
	share.Data = share.Data[:1]
	return share
}

func TestBBCAgreementValidityAndTermination(t *testing.T) {
	for n := 1; n <= 13; n++ {
		coins := coin.Memoize(coin.Deal(n, fmt.Append(nil, n)))
		for seed := range uint64(60) {
			s := withCoins(sim.Options{Protocol: sim.Binary, N: n}.Scenario(seed), coins)
			if v := sim.Run(t.Context(), s, nil).Violation; v != nil {
				t.Fatalf("%v, seed %d: %v", s, seed, v)
			}
		}
	}
}

// private is a coin that shows each member a side of its own.
type private struct {
	coin.Coin
	self int
}

func (p private) Combine(toss coin.Toss, _ []coin.Share) instance.Bit {
	return instance.Bit((p.self + toss.Round) % 2)
}

func TestCoinThatIsNotCommonBreaksAgreement(t *testing.T) {
	coins := coin.Memoize(coin.Deal(4, nil))
	for i := range coins {
		coins[i] = private{coins[i], i}
	}
	for seed := range uint64(2000) {
		s := withCoins(sim.Options{Protocol: sim.Binary, N: 4}.Scenario(seed), coins)
		if v := sim.Run(t.Context(), s, nil).Violation; v != nil && v.Property == sim.Agreement {
			return
		}
	}
	t.Error("the liars are too weak to show anything")
}

func TestShareIsRevealedOnlyAfterAQuorumOfAux(t *testing.T) {
	var out instance.Output
	c := coin.New(instance.Group{N: 4}, coin.Deal(4, nil)[0], 0)
	c.Propose(1, &out)
	c.Deliver(instance.RoundBit{Round: 1, Bit: 1}, &out)
	for i, bits := range []instance.Bits{instance.OnlyOne, instance.OnlyZero, instance.OnlyOne} {
		if last := out.Sends[len(out.Sends)-1].Vote.Kind; last != instance.Aux {
			t.Fatalf("sent %v after %d AUX messages", last, i)
		}
		c.Receive(i+1, instance.Vote{Kind: instance.Aux, Round: 1, Bits: bits}, &out)
	}
	if len(out.Sends) != 2 || out.Sends[1].Vote.Kind != coin.ShareKind {
		t.Fatalf("sent %+v, want an AUX and a share", out.Sends)
	}
}

// toss combines the shares of the given members.
func toss(coins []coin.Coin, round int, members ...int) instance.Bit {
	name := coin.Toss{Round: round}
	var shares []coin.Share
	for _, m := range members {
		shares = append(shares, coins[m].Reveal(name))
	}
	return coins[0].Combine(name, shares)
}

func TestAnyTPlusOneSharesShowTheSameSide(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for _, n := range []int{1, 4, 6, 13} {
		coins, enough := coin.Deal(n, []byte("secret")), instance.Group{N: n}.OneCorrect()
		for round := range 20 {
			a, b := rng.Perm(n)[:enough], rng.Perm(n)[:enough]
			if toss(coins, round, a...) != toss(coins, round, b...) {
				t.Fatalf("n=%d, round %d: members %v and %v see different sides", n, round, a, b)
			}
		}
	}
}

// The bounds lie five standard deviations from a half.
func TestCoinIsFairAndHiddenFromTMembers(t *testing.T) {
	const tosses = 200
	coins, others := coin.Deal(4, []byte("secret")), coin.Deal(4, []byte("another"))
	counts := map[string]int{}
	for round := range tosses {
		side := toss(coins, round, 0, 1)
		counts["shows 1"] += int(side)
		counts["is missed by t members"] += int(side ^ toss(coins, round, 0))
		counts["differs under another secret"] += int(side ^ toss(others, round, 0, 1))
	}
	for what, count := range counts {
		if count < 65 || count > 135 {
			t.Errorf("the coin %s in %d tosses of %d", what, count, tosses)
		}
	}
}

func TestOnlyTheMembersShareOfThisTossIsValid(t *testing.T) {
	dealt, name := coin.Deal(4, []byte("secret")), coin.Toss{Consensus: 7, Round: 2}
	for _, coins := range [][]coin.Coin{dealt, coin.Memoize(dealt)} {
		good := coins[1].Reveal(name)
		bad := []coin.Share{
			{Member: 1},
			{Member: 2, Data: good.Data},
			{Member: 1, Data: good.Data[:95]},
			{Member: 1, Data: append(slices.Clone(good.Data), 0)},
			{Member: 1, Data: make([]byte, len(good.Data))},
			coins[1].Reveal(coin.Toss{Consensus: 7, Round: 3}),
			coins[1].Reveal(coin.Toss{Consensus: 8, Round: 2}),
			coin.Deal(4, []byte("another"))[1].Reveal(name),
		}
		for i := range good.Data {
			damaged := slices.Clone(good.Data)
			damaged[i] ^= 1 << (i % 8)
			bad = append(bad, coin.Share{Member: 1, Data: damaged})
		}
		if !coins[0].Verify(name, good) {
			t.Fatal("a good share is refused")
		}
		for i, share := range bad {
			if coins[0].Verify(name, share) {
				t.Errorf("bad share %d is accepted", i)
			}
		}
	}
}
