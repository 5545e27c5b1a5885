package coin_test

import (
	"fmt"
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
