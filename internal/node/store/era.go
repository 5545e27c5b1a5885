package store

import (
	"math"
	"slices"
)

// Era is the time from one restore to the next. Votes count only within their era. The zero
// value is that of a cluster that has never been restored.
type Era struct {
	// ID follows from what was restored, so it is the same at all members with the same source.
	ID uint32
	// copies has a number for each member's data folder, by the member's number and as far as this one has met them. Each
	// restore draws a new one, so a member cannot enter an era twice unnoticed. It is never changed.
	copies []uint64
}

// Rejoined is the number of a data folder that has entered its era by rejoining.
const Rejoined = 1

// Copy returns the number of a member's data folder, or 0.
func (e Era) Copy(member int) uint32 { return uint32(entry(e.copies, member)) }

// With returns the era with the number of a member's data folder.
func (e Era) With(member int, number uint32) Era {
	e.copies = slices.Concat(e.copies, make([]uint64, max(member+1-len(e.copies), 0)))
	e.copies[member] = uint64(number)
	return e
}

func (e Era) equal(other Era) bool { return e.ID == other.ID && slices.Equal(e.copies, other.copies) }

func (e Era) append(b []byte) []byte { return appendList(appendUints(b, uint64(e.ID)), e.copies) }

// era reads one at the end of a commit, where the zero value may be left out.
func (d *decoder) era() Era {
	if len(d.rest) == 0 {
		return Era{}
	}
	return Era{uint32(d.upTo(math.MaxUint32)), d.list()}
}
