package coin_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/dbft/dbft/bench/internal/coin"
	"github.com/dbft/dbft/instance"
)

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
