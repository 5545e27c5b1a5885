package coin

import (
	"bytes"
	"math"
	"time"

	"github.com/dbft/dbft/instance"
)

// Memoize returns coins that make and check each share, and combine each toss, only
// once between them, for simulations in which all members live in one goroutine. They
// remember every toss, so drop them with the consensus that they served.
func Memoize(coins []Coin) []Coin {
	tosses := map[Toss]*memory{}
	memos := make([]Coin, len(coins))
	for i, coin := range coins {
		memos[i] = &memo{coin, i, len(coins), tosses}
	}
	return memos
}

type memo struct {
	coin    Coin
	self, n int
	tosses  map[Toss]*memory
}

type memory struct {
	revealed, verified [][]byte // by member
	side               *instance.Bit
}

func (m *memo) of(toss Toss) *memory {
	if m.tosses[toss] == nil {
		m.tosses[toss] = &memory{revealed: make([][]byte, m.n), verified: make([][]byte, m.n)}
	}
	return m.tosses[toss]
}

func (m *memo) Reveal(toss Toss) Share {
	data := &m.of(toss).revealed[m.self]
	if *data == nil {
		*data = m.coin.Reveal(toss).Data
	}
	return Share{m.self, *data}
}

func (m *memo) Verify(toss Toss, share Share) bool {
	known := &m.of(toss).verified[share.Member]
	if *known != nil && bytes.Equal(*known, share.Data) {
		return true
	}
	valid := m.coin.Verify(toss, share)
	if valid {
		*known = share.Data
	}
	return valid
}

func (m *memo) Combine(toss Toss, shares []Share) instance.Bit {
	known := m.of(toss)
	if known.side == nil {
		known.side = new(m.coin.Combine(toss, shares))
	}
	return *known.side
}

// Cost is the CPU time that each call of a [Coin] takes.
type Cost struct {
	Reveal, Verify, Combine time.Duration
}

// Measure times a dealt coin on this machine. It takes the fastest of many calls,
// since other work on the machine can only add to one.
func Measure(coins []Coin) Cost {
	var toss Toss
	shares := make([]Share, instance.Group{N: len(coins)}.OneCorrect())
	for i := range shares {
		shares[i] = coins[i].Reveal(toss)
	}
	return Cost{
		Reveal:  fastest(func() { coins[0].Reveal(toss) }),
		Verify:  fastest(func() { coins[0].Verify(toss, shares[0]) }),
		Combine: fastest(func() { coins[0].Combine(toss, shares) }),
	}
}

func fastest(call func()) time.Duration {
	const tries = 40
	best := time.Duration(math.MaxInt64)
	for range tries {
		time.Sleep(time.Millisecond) // to begin on a fresh time slice
		start := time.Now()
		call()
		best = min(best, time.Since(start))
	}
	return best
}
