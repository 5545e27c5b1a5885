package store

import (
	"fmt"
	"slices"

	"github.com/dbft/dbft/internal/node/chain"
)

// succession follows the epochs through a run of headers. It has no rules, so it knows an
// epoch's members only if it has seen the last block of the one before.
type succession struct {
	hasBegun bool
	// epoch and members are those of the next block. Without members, numbers has the seats seen so far.
	epoch   uint32
	members []chain.Member
	numbers map[int]int
	// numbered is above all members' numbers so far.
	numbered int
}

// take checks the next header against those before.
func (s *succession) take(h *chain.Header) error {
	if !s.hasBegun && h.Height > 1 {
		s.epoch = h.Epoch
	}
	if s.hasBegun = true; h.Epoch != s.epoch {
		return fmt.Errorf("block %d is of epoch %d, and should be of epoch %d", h.Height, h.Epoch, s.epoch)
	}
	for _, p := range h.Parts {
		if !s.seats(p.Proposer, p.Member) {
			return fmt.Errorf("block %d has a batch of member %d in seat %d, which is not that member's in epoch %d", h.Height, p.Member, p.Proposer, h.Epoch)
		}
	}
	if h.Next == nil {
		return nil
	} else if s.members != nil && !s.isOneChange(h.Next) {
		return fmt.Errorf("block %d names members for epoch %d that no change makes of those before", h.Height, h.Epoch+1)
	}
	s.epoch, s.members, s.numbered = s.epoch+1, h.Next, max(s.numbered, h.Next[len(h.Next)-1].Number+1)
	return nil
}

// seats reports whether a seat can be a member's.
func (s *succession) seats(seat, member int) bool {
	if s.members != nil {
		return seat < len(s.members) && s.members[seat].Number == member
	}
	if known, ok := s.numbers[seat]; ok {
		return known == member
	}
	s.numbers[seat], s.numbered = member, max(s.numbered, member+1)
	return true
}

// isOneChange reports whether the members lose one, gain one with a new number, or both.
func (s *succession) isOneChange(next []chain.Member) bool {
	stay := next
	if last := len(next) - 1; next[last].Number >= s.numbered {
		stay = next[:last]
	}
	isStranger := func(m chain.Member) bool { return !slices.Contains(s.members, m) }
	return !slices.Equal(next, s.members) && len(stay) >= len(s.members)-1 && !slices.ContainsFunc(stay, isStranger)
}
