package instance

import (
	"iter"
	"math/bits"
)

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
