package sim

import (
	"math/rand/v2"
	"time"
)

// dice is seeded randomness. It uses no floating point, so a seed means the same
// on every processor.
type dice struct{ *rand.Rand }

// The streams of one seed.
const (
	scenarioStream = iota + 1
	runStream
)

func newDice(seed, stream uint64) dice {
	// PCG's first outputs are alike for neighbouring seeds, so these are spread first.
	return dice{rand.New(rand.NewPCG(seed*0x9e3779b97f4a7c15, stream*0xbf58476d1ce4e5b9))}
}

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

// upTo returns a duration from 0 to limit.
func (d dice) upTo(limit time.Duration) time.Duration {
	return time.Duration(d.Int64N(int64(max(limit, 0)) + 1))
}

func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }
