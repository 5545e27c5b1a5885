package instance_test

import (
	"testing"

	"github.com/dbft/dbft/instance"
)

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
