package coin_test

import (
	"fmt"
	"testing"

	"github.com/dbft/dbft/bench/internal/coin"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/bare"
)

// play runs the baseline against the liars and the schedules that Psync is tested with.
// The liars' COORD votes are false shares here.
func play(t *testing.T, cfg bare.Config, coins []coin.Coin) (c *bare.Cluster, proposed, decided instance.Bits, undecided int) {
	cfg.Rival = func(g instance.Group) bare.Consensus { return coin.New(g, coins[g.Self], cfg.Seed%3) }
	c = bare.New(t, cfg)
	for _, m := range c.Correct {
		v := c.RandomBit()
		proposed |= v.Set()
		m.ProposeBit(v)
	}
	c.Run()
	decided, undecided = c.Outcome()
	return c, proposed, decided, undecided
}

func TestBBCAgreementValidityAndTermination(t *testing.T) {
	coins := map[int][]coin.Coin{}
	bare.Sweep(t, 60, func(t *testing.T, cfg bare.Config) {
		if coins[cfg.N] == nil {
			coins[cfg.N] = coin.Memoize(coin.Deal(cfg.N, fmt.Append(nil, cfg.N)))
		}
		c, proposed, decided, undecided := play(t, cfg, coins[cfg.N])
		if decided == instance.Both || decided&^proposed != 0 || undecided > 0 {
			c.Fatalf("proposed %v, decided %v, %d undecided", proposed, decided, undecided)
		}
	})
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
		cfg := bare.Config{N: 4, Seed: seed, Faulty: bare.SetOf(0), Lying: true}
		if _, _, decided, _ := play(t, cfg, coins); decided == instance.Both {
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
