package instance_test

import (
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/bare"
)

// sweepBV checks each correct member's bin_values, given how many correct members offered each value.
func sweepBV(t *testing.T, holds func(g instance.Group, offers [2]int, own, another instance.Bits) bool) {
	bare.Sweep(t, 60, func(t *testing.T, cfg bare.Config) {
		c := bare.New(t, cfg)
		var offers [2]int
		for _, m := range c.Correct {
			v := c.RandomBit()
			offers[v]++
			m.BVBroadcast(v)
		}
		c.Run()
		first := bare.Round{Number: 1}
		for _, m := range c.Correct {
			own, another := m.BinValues[first], c.Correct[0].BinValues[first]
			if !holds(instance.Group{N: cfg.N}, offers, own, another) {
				c.Fatalf("offers %v: member %d has %v, member %d has %v", offers, m.Self, own, c.Correct[0].Self, another)
			}
		}
	})
}

func TestBVObligation(t *testing.T) {
	sweepBV(t, func(g instance.Group, offers [2]int, own, _ instance.Bits) bool {
		return (offers[0] <= g.T() || own.Has(0)) && (offers[1] <= g.T() || own.Has(1))
	})
}

func TestBVJustification(t *testing.T) {
	sweepBV(t, func(_ instance.Group, offers [2]int, own, _ instance.Bits) bool {
		return (offers[0] > 0 || !own.Has(0)) && (offers[1] > 0 || !own.Has(1))
	})
}

func TestBVUniformity(t *testing.T) {
	sweepBV(t, func(_ instance.Group, _ [2]int, own, another instance.Bits) bool { return own == another })
}

func TestBVTermination(t *testing.T) {
	sweepBV(t, func(_ instance.Group, _ [2]int, own, _ instance.Bits) bool { return own != 0 })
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
