package instance

import (
	"iter"
	"math/bits"
)

// MaxMembers is the size of the largest group.
const MaxMembers = 256

// Group is one member's view of the membership: N members numbered from 0, of
// which it is number Self. Every threshold of the protocol is defined here.
type Group struct {
	N, Self int
}

// T is the number of faulty members that the group tolerates: the largest t < n/3.
func (g Group) T() int { return (g.N - 1) / 3 }

// OneCorrect is t+1: so many members include a correct one.
func (g Group) OneCorrect() int { return g.T() + 1 }

// MostlyCorrect is 2t+1: so many members include t+1 correct ones.
func (g Group) MostlyCorrect() int { return 2*g.T() + 1 }

// Quorum is n−t: the most members that one can wait for.
func (g Group) Quorum() int { return g.N - g.T() }

// EchoQuorum is the smallest count above (n+t)/2: two such sets share a correct
// member. It equals 2t+1 only when n = 3t+1.
func (g Group) EchoQuorum() int { return (g.N+g.T())/2 + 1 }

// Coordinator is the weak coordinator of a round. Rounds count from 1.
func (g Group) Coordinator(round int) int { return (round - 1) % g.N }

// Has reports whether member is a number in the group.
func (g Group) Has(member int) bool { return member >= 0 && member < g.N }

// Set is a set of members, each in [0, MaxMembers). The zero value is empty.
type Set [MaxMembers / 64]uint64

// Add puts member into the set and reports whether it was new.
func (s *Set) Add(member int) bool {
	isNew := !s.Has(member)
	s[member/64] |= 1 << (member % 64)
	return isNew
}

// Remove takes member out of the set.
func (s *Set) Remove(member int) { s[member/64] &^= 1 << (member % 64) }

// Has reports whether member is in the set.
func (s Set) Has(member int) bool { return s[member/64]&(1<<(member%64)) != 0 }

// Len is the number of members in the set.
func (s Set) Len() int {
	n := 0
	for _, word := range s {
		n += bits.OnesCount64(word)
	}
	return n
}

// All yields the members in ascending order.
func (s Set) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(i*64 + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}
