package chain

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/dbft/dbft/instance"
)

// MaxProposal is more than the size of any proposal that a correct member makes.
const MaxProposal = 4 << 10

// proposalMark follows the anchor. Read as format 1, it begins a set of 257 members.
var proposalMark = []byte{0, 0x81, 0x02}

// Proposal is what one member wants in a height's block. It holds no transactions, only
// names of batches, so a proposal that is left out loses nothing.
type Proposal struct {
	// Anchor is the hash of the block one pipeline length before the proposal's height.
	Anchor Hash
	// Names has at most one entry for each member, in ascending order.
	Names []Name
	// Early means that it names batches of its proposer's that were not yet delivered there.
	Early bool
	// Complaints lists the members that have lately held heights up at the proposer.
	Complaints instance.Set
	// Clock is the proposer's time, or 0.
	Clock Time

	// Old, unless nil, is all that a proposal of format 1 says besides its anchor.
	Old *OldProposal
}

// Name stands for a member's uncommitted batches up to and including number Last or, if
// that is a [Closing] number, for the end of that generation alone.
type Name struct {
	Member int
	Last   uint64
}

// Closes reports whether the name is that of a generation's end.
func (n Name) Closes() bool { return n.Last == Closing(n.Last) }

// Encode returns the proposal's payload.
func (p *Proposal) Encode() []byte {
	var names, early []byte
	if p.Early {
		early = []byte{1}
	}
	for _, name := range p.Names {
		names = binary.AppendUvarint(appendInt(names, name.Member), name.Last)
	}
	return appendFields(slices.Concat(p.Anchor[:], proposalMark), field{1, names}, field{2, membersField(p.Complaints)}, field{3, early}, field{4, p.Clock.field()})
}

// ParseProposal reads a proposal of any format, in a cluster of n members.
func ParseProposal(payload []byte, digest Hash, n int) (*Proposal, error) {
	r := &reader{buf: payload}
	p := &Proposal{Anchor: r.hash()}
	if mark := *r; !slices.Equal(mark.take(len(proposalMark)), proposalMark) {
		return p, p.parseOld(r, digest, n)
	}
	r.take(len(proposalMark))
	r.fields(func(r *reader) {
		for last := -1; r.more(); {
			p.Names = append(p.Names, Name{r.member(&last), r.uint()})
			r.failed = r.failed || last >= n
		}
	}, func(r *reader) { p.Complaints = r.members() }, func(r *reader) { p.Early = r.upTo(1) == 1 }, func(r *reader) { p.Clock = r.time() })
	if r.end() != nil || !allBelow(p.Complaints, n) {
		return nil, fmt.Errorf("proposal: %w", ErrMalformed)
	}
	return p, nil
}

func allBelow(members instance.Set, n int) bool {
	for k := range members.All() {
		if k >= n {
			return false
		}
	}
	return true
}
