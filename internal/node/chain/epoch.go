package chain

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/dbft/dbft/instance"
)

// Limits of what the chain says of a member.
const (
	MaxAddressSize = 300
	MaxNameSize    = 64
	// MaxNumber is the highest that a member can have.
	MaxNumber = math.MaxInt32
)

// Key is a member's public key.
type Key [32]byte

// Member is one of an epoch's. The chain has no Address or Name for a founder.
type Member struct {
	// Number is its own for life, and never given to another.
	Number        int
	Key           Key
	Address, Name string
}

// Epoch is a run of heights with the same members. It is never changed.
type Epoch struct {
	Number uint32
	// Since is the last height before it, and Hash that block's. Both are zero in the first.
	Since uint64
	Hash  Hash
	// Members are in the order of their numbers. A member's place here is its seat, by which
	// votes, proposals and sets name it.
	Members []Member

	// The rest is known only of an epoch that was derived from the chain.

	// Change has made it of the epoch Before.
	Change Change
	Before *Epoch
	// FirstSlots are the lowest that its single agreements may use.
	FirstSlots Slots
	// numbered counts all members so far, and most those of the largest epoch.
	numbered, most int
}

// Change adds a member, removes one, or both. A zero key stands for none.
type Change struct {
	Add           Key
	Address, Name string
	Remove        Key
}

// Founding returns the first epoch.
func (r Rules) Founding() *Epoch {
	e := &Epoch{Members: make([]Member, r.N), numbered: r.N, most: r.N}
	for k := range e.Members {
		if e.Members[k].Number = k; k < len(r.Founders) {
			e.Members[k].Key = r.Founders[k]
		}
	}
	return e
}

// Seat finds a member by its number.
func (e *Epoch) Seat(number int) (seat int, ok bool) {
	return slices.BinarySearchFunc(e.Members, number, func(m Member, number int) int { return m.Number - number })
}

// Find finds a member by its key.
func (e *Epoch) Find(key Key) (m Member, ok bool) {
	if i := slices.IndexFunc(e.Members, func(m Member) bool { return m.Key == key }); i >= 0 {
		return e.Members[i], true
	}
	return Member{}, false
}

// Lineage yields the epoch and those before it, the newest first.
func (e *Epoch) Lineage() iter.Seq[*Epoch] {
	return func(yield func(*Epoch) bool) {
		for at := e; at != nil; at = at.Before {
			if !yield(at) {
				return
			}
		}
	}
}

// At returns the epoch of its lineage that has a number, or nil.
func (e *Epoch) At(number uint32) *Epoch {
	for at := range e.Lineage() {
		if at.Number == number {
			return at
		}
	}
	return nil
}

// Retired returns the keys of all former members.
func (e *Epoch) Retired() (keys []Key) {
	for at := range e.Lineage() {
		if at.Change.Remove != (Key{}) {
			keys = append(keys, at.Change.Remove)
		}
	}
	return keys
}

// Leaver returns the member that has left at the epoch's start, if any.
func (e *Epoch) Leaver() (m Member, ok bool) {
	if e.Change.Remove == (Key{}) {
		return m, false
	}
	return e.Before.Find(e.Change.Remove)
}

// HasRemoved reports whether a number is a former member's.
func (e *Epoch) HasRemoved(number int) bool {
	_, isMember := e.Seat(number)
	return !isMember && number < e.numbered
}

// HasMade reports whether the very same change has taken effect, and no later one has undone it.
func (e *Epoch) HasMade(c Change) bool {
	_, isMember := e.Find(c.Add)
	return (isMember || c.Add == Key{}) && e.HasMadeSince(0, c)
}

// HasMadeSince reports whether the very same change has ended an epoch from a number on.
func (e *Epoch) HasMadeSince(number uint32, c Change) bool {
	for at := range e.Lineage() {
		if at.Number > number && at.Change == c {
			return true
		}
	}
	return false
}

// Check says why a change cannot follow the epoch, if it cannot.
func (e *Epoch) Check(c Change) error {
	adds, removes := c.Add != Key{}, c.Remove != Key{}
	twin, isMember := e.Find(c.Add)
	_, isRemovable := e.Find(c.Remove)
	switch {
	case !adds && !removes:
		return errors.New("it neither adds a member nor removes one")
	case !adds && c.Address+c.Name != "":
		return errors.New("the new member has no key")
	case len(c.Address) > MaxAddressSize || len(c.Name) > MaxNameSize:
		return fmt.Errorf("an address has at most %d bytes, and a name %d", MaxAddressSize, MaxNameSize)
	case adds && isMember:
		return fmt.Errorf("the key to add is member %d's", twin.Number)
	case adds && slices.Contains(e.Retired(), c.Add):
		return errors.New("the key to add is a former member's, and is never taken back: make a new one")
	case removes && !isRemovable:
		return errors.New("no current member has the key to remove")
	case removes && len(e.Members) == 1:
		return errors.New("the only member cannot leave, since a newcomer has to fetch the chain from one that stays: add another first")
	case !removes && len(e.Members) == instance.MaxMembers:
		return fmt.Errorf("a cluster has at most %d members", instance.MaxMembers)
	case e.Number == math.MaxUint32 || adds && e.numbered > MaxNumber:
		return errors.New("the cluster has used up its numbers")
	}
	return nil
}

// After returns the members that a change leaves.
func (e *Epoch) After(c Change) []Member {
	members := slices.DeleteFunc(slices.Clone(e.Members), func(m Member) bool { return m.Key == c.Remove && c.Remove != Key{} })
	if c.Add != (Key{}) {
		members = append(members, Member{e.numbered, c.Add, c.Address, c.Name})
	}
	return members
}

// next returns the epoch after a block, which is the last of this one.
func (e *Epoch) next(c Change, first Slots, since uint64, hash Hash) *Epoch {
	members := e.After(c)
	return &Epoch{
		Number: e.Number + 1, Since: since, Hash: hash, Members: members, Change: c, Before: e, FirstSlots: first,
		numbered: max(e.numbered, members[len(members)-1].Number+1), most: max(e.most, len(members)),
	}
}

// Matches reports whether two epochs begin at the same block with the same members, whose addresses and names may differ.
func (e *Epoch) Matches(other *Epoch) bool {
	return e.Number == other.Number && e.Since == other.Since && e.Hash == other.Hash &&
		slices.EqualFunc(e.Members, other.Members, func(a, b Member) bool { return a.Number == b.Number && a.Key == b.Key })
}

// Reseat moves what is kept by seat from one epoch to another. A newcomer gets the zero value.
func Reseat[T any](bySeat []T, from, to *Epoch) []T {
	moved := make([]T, len(to.Members))
	for seat, m := range to.Members {
		if old, ok := from.Seat(m.Number); ok {
			moved[seat] = bySeat[old]
		}
	}
	return moved
}

// Encode leaves out what only the chain can tell.
func (e *Epoch) Encode() []byte {
	b := binary.AppendUvarint(binary.AppendUvarint(nil, uint64(e.Number)), e.Since)
	return appendRoster(append(b, e.Hash[:]...), e.Members)
}

// ParseEpoch reads what [Epoch.Encode] has written.
func ParseEpoch(encoded []byte) (*Epoch, error) {
	r := &reader{buf: encoded}
	e := &Epoch{Number: r.epochNumber(), Since: r.uint(), Hash: r.hash(), Members: r.roster()}
	if r.end() != nil || len(e.Members) == 0 {
		return nil, fmt.Errorf("epoch: %w", ErrMalformed)
	}
	return e, nil
}
