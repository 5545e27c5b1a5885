package chain

import (
	"slices"
)

// keyTable remembers where keyed transactions committed. A key is known while it is on a
// list: the common one, of the last KeyHorizon keys, or that of a member, of the last
// KeyHorizon/n keys in its batches, repeats included. Nobody else adds to a member's list, so
// nobody else can push a key off it. There, n is that of the largest epoch so far: a list that grew
// would have more keys at a node that reads it from the chain than at one that has run all along.
type keyTable struct {
	known map[Hash]*knownKey
	lists []keyList
}

// common is the index of the common list. Member k's is k+1.
const common = 0

type keyList struct {
	limit int
	keys  []*knownKey // oldest first
}

type knownKey struct {
	id Hash // of the key and the content
	Position
	listings int32
	isCommon bool
}

// keyRecord is a keyed transaction in a block.
type keyRecord struct {
	*knownKey
	// list is its member's or, in format 1, common for none.
	list int
	// renewed means that it enters the common list: it is new, or that list had forgotten it.
	renewed bool
}

func newKeyTable(r Rules) keyTable {
	t := keyTable{known: make(map[Hash]*knownKey), lists: make([]keyList, r.N+1)}
	t.setLimits(r)
	return t
}

func (t *keyTable) setLimits(r Rules) {
	for i := range t.lists {
		t.lists[i].limit = max(r.KeyHorizon/max(r.N, r.most), 1)
	}
	t.lists[common].limit = r.KeyHorizon
}

// reseat drops the list of a member that has left.
func (t *keyTable) reseat(r Rules, from, to *Epoch) {
	for seat, m := range from.Members {
		if to.HasRemoved(m.Number) {
			t.lists[seat+1].limit = 0
		}
	}
	t.forget()
	t.lists = reseatLists(t.lists, from, to)
	t.setLimits(r)
}

// reseatLists is [Reseat] for what is kept by list.
func reseatLists[T any](byList []T, from, to *Epoch) []T {
	if from == to {
		return byList
	}
	return append([]T{byList[common]}, Reseat(byList[1:], from, to)...)
}

// reseatRecords moves records to the lists of a later epoch, in place.
func reseatRecords(records []keyRecord, from, to *Epoch) []keyRecord {
	for i := range records {
		if r := &records[i]; from != to && r.list != common {
			seat, stays := to.Seat(from.Members[r.list-1].Number)
			if r.list = seat + 1; !stays {
				r.list = common
			}
		}
	}
	return records
}

// intern returns the known key with the id of this one, which it makes known if there is none.
func (t *keyTable) intern(key knownKey) (_ *knownKey, isNew bool) {
	known, ok := t.known[key.id]
	if !ok {
		known = new(key)
		t.known[key.id] = known
	}
	return known, !ok
}

// withoutRepeats lists each key once for a member, at its last place in the block. A repeat
// takes three bytes in a batch, and its record takes many more in the summary.
func withoutRepeats(records []keyRecord) (kept []keyRecord) {
	seen := make(map[keyRecord]bool)
	for _, r := range slices.Backward(records) {
		listing := keyRecord{knownKey: r.knownKey, list: r.list}
		if seen[listing] {
			r.list = common
		}
		if seen[listing] = true; r.renewed || r.list != common {
			kept = append(kept, r)
		}
	}
	slices.Reverse(kept)
	return kept
}

func (t *keyTable) enter(r keyRecord) {
	if r.renewed {
		r.isCommon = true
		t.lists[common].add(r.knownKey)
	}
	if r.list != common {
		t.lists[r.list].add(r.knownKey)
	}
}

// enterStored takes records that were parsed, oldest first, and so are copies of their keys.
func (t *keyTable) enterStored(records []keyRecord) {
	for _, r := range records {
		r.knownKey, _ = t.intern(*r.knownKey)
		t.enter(r)
	}
}

func (l *keyList) excess() int { return max(len(l.keys)-l.limit, 0) }

func (l *keyList) add(key *knownKey) {
	key.listings++
	l.keys = append(l.keys, key)
}

// forget cuts the lists back to their limits. It runs only before a block is
// made, so that every repeat in that block can still be looked up after it.
func (t *keyTable) forget() {
	for i := range t.lists {
		l := &t.lists[i]
		excess := l.keys[:l.excess()]
		for _, key := range excess {
			key.isCommon = key.isCommon && i != common
			if key.listings--; key.listings == 0 {
				delete(t.known, key.id)
			}
		}
		l.keys = l.keys[len(excess):] // not cleared: snapshots may hold them
	}
}
