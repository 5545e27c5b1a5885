package store

import (
	"maps"
	"math"
	"slices"

	"github.com/dbft/dbft/internal/node/chain"
)

// Era is the time from one restore to the next. Votes count only within their era. The zero
// value is that of a cluster that has never been restored.
type Era struct {
	// ID follows from what was restored, so it is the same at all members with the same source.
	ID uint32
	// copies has a number for each member's data folder, as far as this one has met them. Each
	// restore draws a new one, so a member cannot enter an era twice unnoticed. It is never changed.
	copies map[int]uint32
}

// Rejoined is the number of a data folder that has entered its era by rejoining, or as a newcomer's.
const Rejoined = 1

// Copy returns the number of a member's data folder, or 0.
func (e Era) Copy(member int) uint32 { return e.copies[member] }

// With returns the era with the number of a member's data folder.
func (e Era) With(member int, number uint32) Era {
	copies := make(map[int]uint32)
	maps.Copy(copies, e.copies)
	copies[member] = number
	e.copies = copies
	return e
}

func (e Era) equal(other Era) bool { return e.ID == other.ID && maps.Equal(e.copies, other.copies) }

// append leaves out the members that are gone by an epoch, or each commit would grow with every change.
// One with a higher number than all in the epoch may be of a later one.
func (e Era) append(b []byte, in *chain.Epoch) []byte {
	members := slices.Sorted(maps.Keys(e.copies))
	if in != nil {
		members = slices.DeleteFunc(members, func(member int) bool {
			seat, isMember := in.Seat(member)
			return !isMember && seat < len(in.Members)
		})
	}
	b = appendUints(b, uint64(e.ID), uint64(len(members)))
	for _, member := range members {
		b = appendUints(b, uint64(member), uint64(e.copies[member]))
	}
	return b
}

func (d *decoder) era() (e Era) {
	e.ID = uint32(d.upTo(math.MaxUint32))
	for range d.count(2) {
		if e.copies == nil {
			e.copies = make(map[int]uint32)
		}
		member := int(d.upTo(chain.MaxNumber))
		e.copies[member] = uint32(d.upTo(math.MaxUint32))
	}
	return e
}
