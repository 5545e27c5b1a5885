package faulty

import (
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/wire"
)

// random is a number that looks random, and is a function of the seed and of what is being decided.
// Accomplices thus agree without talking, and a message that is sent again is
// treated as it was the first time.
type random uint64

// with mixes values in, by the SplitMix64 finaliser.
func (r random) with(values ...int) random {
	for _, v := range values {
		r += random(v) + 0x9e3779b97f4a7c15
		r = (r ^ r>>30) * 0xbf58476d1ce4e5b9
		r = (r ^ r>>27) * 0x94d049bb133111eb
		r ^= r >> 31
	}
	return r
}

// about mixes in the instance that m belongs to.
func (r random) about(m *wire.Message) random {
	return r.with(int(m.Slot.Lane), int(m.Slot.Number), m.Index)
}

func (r random) below(n int) int { return int(uint64(r.with(n)) % uint64(n)) }

func randomBit(r random) instance.Bits { return instance.Bit(r.below(2)).Set() }
