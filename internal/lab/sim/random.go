package sim

import (
	"math/rand/v2"
	"time"
)

// random is seeded randomness. It uses no floating point, so a seed means the same
// on every processor.
type random struct{ *rand.Rand }

// The streams of one seed.
const (
	scenarioStream = iota + 1
	runStream
)

func newRandom(seed, stream uint64) random {
	// PCG's first outputs are alike for neighbouring seeds, so these are spread first.
	return random{rand.New(rand.NewPCG(seed*0x9e3779b97f4a7c15, stream*0xbf58476d1ce4e5b9))}
}

func (r random) oneIn(n int) bool { return r.IntN(n) == 0 }

// upTo returns a duration from 0 to limit.
func (r random) upTo(limit time.Duration) time.Duration {
	return time.Duration(r.Int64N(int64(max(limit, 0)) + 1))
}

func pick[T any](r random, choices ...T) T { return choices[r.IntN(len(choices))] }
