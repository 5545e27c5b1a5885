package faulty

import "github.com/dbft/dbft/wire"

// dice is randomness as a function of the seed and of what is being decided.
// Accomplices thus agree without talking, and a message that is sent again is
// treated as it was the first time.
type dice uint64

// with mixes values into the dice, by the SplitMix64 finaliser.
func (d dice) with(values ...int) dice {
	for _, v := range values {
		d += dice(v) + 0x9e3779b97f4a7c15
		d = (d ^ d>>30) * 0xbf58476d1ce4e5b9
		d = (d ^ d>>27) * 0x94d049bb133111eb
		d ^= d >> 31
	}
	return d
}

// about mixes in the instance that m belongs to.
func (d dice) about(m *wire.Message) dice {
	return d.with(int(m.Slot.Lane), int(m.Slot.Number), m.Index)
}

func (d dice) below(n int) int { return int(uint64(d.with(n)) % uint64(n)) }
