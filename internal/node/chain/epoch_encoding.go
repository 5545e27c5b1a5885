package chain

import (
	"encoding/binary"
	"maps"
	"math"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

func (r *reader) epochNumber() uint32 {
	number := r.uint()
	r.failed = r.failed || number > math.MaxUint32
	return uint32(number)
}

func appendText(b []byte, text string) []byte { return append(appendInt(b, len(text)), text...) }

func (r *reader) text(limit int) string { return string(r.take(r.count(limit))) }

func appendRoster(b []byte, members []Member) []byte {
	for _, m := range members {
		b = appendText(appendText(append(appendInt(b, m.Number), m.Key[:]...), m.Address), m.Name)
	}
	return b
}

// roster reads members up to the end.
func (r *reader) roster() (members []Member) {
	for last := -1; r.more(); {
		m := Member{r.upTo(MaxNumber), Key(r.hash()), r.text(MaxAddressSize), r.text(MaxNameSize)}
		r.failed = r.failed || m.Number <= last || len(members) == instance.MaxMembers
		members, last = append(members, m), m.Number
	}
	return members
}

// The bits of a change's first byte.
const (
	changeAdds = 1 << iota
	changeRemoves
)

func (c Change) append(b []byte) []byte {
	flags := len(b)
	if b = append(b, 0); c.Add != (Key{}) {
		b[flags] |= changeAdds
		b = appendText(appendText(append(b, c.Add[:]...), c.Address), c.Name)
	}
	if c.Remove != (Key{}) {
		b[flags] |= changeRemoves
		b = append(b, c.Remove[:]...)
	}
	return b
}

func (r *reader) change() (c Change) {
	flags := r.upTo(changeAdds | changeRemoves)
	if flags&changeAdds != 0 {
		c.Add, c.Address, c.Name = Key(r.hash()), r.text(MaxAddressSize), r.text(MaxNameSize)
	}
	if flags&changeRemoves != 0 {
		c.Remove = Key(r.hash())
	}
	return c
}

func (s Slots) append(b []byte) []byte { return appendUints(b, s[message.LaneQuorum:]) }

func (r *reader) slots() (s Slots) {
	singles := s[message.LaneQuorum:]
	copy(singles, r.uints(len(singles)))
	return s
}

func (v *Ballot) append(b []byte) []byte {
	b = appendBySeat(v.Decided.append(appendBySeat(b, v.Approvals, Change.append)), v.Reports, Slots.append)
	return binary.AppendUvarint(b, v.End)
}

func (r *reader) ballot(n int) *Ballot {
	return &Ballot{readBySeat(r, n, r.change), r.change(), readBySeat(r, n, r.slots), r.uint()}
}

func appendBySeat[T any](b []byte, bySeat map[int]T, appendValue func(T, []byte) []byte) []byte {
	b = appendInt(b, len(bySeat))
	for _, seat := range slices.Sorted(maps.Keys(bySeat)) {
		b = appendValue(bySeat[seat], appendInt(b, seat))
	}
	return b
}

func readBySeat[T any](r *reader, n int, readValue func() T) (bySeat map[int]T) {
	for range r.count(n) {
		seat := r.upTo(n - 1)
		bySeat = with(bySeat, seat, readValue())
	}
	return bySeat
}

// appendLineage writes how each epoch up to one came about, from the second on.
func appendLineage(b []byte, last *Epoch) []byte {
	for _, e := range slices.Backward(slices.Collect(last.Lineage())) {
		if e.Before != nil {
			b = append(binary.AppendUvarint(e.FirstSlots.append(e.Change.append(b)), e.Since), e.Hash[:]...)
		}
	}
	return b
}

func (r *reader) lineage(e *Epoch, last uint32) *Epoch {
	for e.Number < last && !r.failed {
		c, first, since, hash := r.change(), r.slots(), r.uint(), r.hash()
		if r.failed = r.failed || e.Check(c) != nil; !r.failed {
			e = e.next(c, first, since, hash)
		}
	}
	return e
}
