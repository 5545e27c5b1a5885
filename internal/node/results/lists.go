package results

import "iter"

// list is a queue of results, oldest first.
type list struct {
	entries            []*entry
	bytes              int
	maxCount, maxBytes int
}

// add leaves out a result that would push out all the others, and itself.
func (l *list) add(e *entry) bool {
	if e.size() > l.maxBytes {
		return false
	}
	l.entries, l.bytes = append(l.entries, e), l.bytes+e.size()
	return true
}

// excess removes and yields the oldest results, until the rest are within maxBytes and a count.
func (l *list) excess(count int) iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		for len(l.entries) > count || l.bytes > l.maxBytes {
			e := l.entries[0]
			l.entries[0], l.entries, l.bytes = nil, l.entries[1:], l.bytes-e.size()
			if !yield(e) {
				return
			}
		}
	}
}

// lists are those for one size of results.
type lists struct {
	// keyed has the common list, and then each member's.
	keyed []list
	// own has the latest results of this node's batches. Those that are awaited are among them,
	// since batches from before a restart commit first.
	own list
}

const common = 0

func newLists(members, maxCount, maxBytes int) lists {
	l := lists{keyed: make([]list, 1+members), own: list{maxBytes: max(maxBytes, ownBytes)}}
	l.keyed[common] = list{maxCount: maxCount, maxBytes: maxBytes}
	l.share()
	return l
}

// share gives the members equal parts of as much room as the common list has.
func (l *lists) share() {
	all, members := l.keyed[common], l.keyed[1:]
	for i := range members {
		members[i].maxCount, members[i].maxBytes = max(all.maxCount/len(members), 1), all.maxBytes/len(members)
	}
}

func (t *Table) listsFor(e *entry) *lists {
	if e.size() > smallSize {
		return &t.large
	}
	return &t.small
}

func (t *Table) listOwn(e *entry) {
	if t.listsFor(e).own.add(e) {
		e.ownListings++
		t.own[e.place] = e
	}
}

// listing is a keyed transaction in a member's batch.
type listing struct {
	*entry
	member int
}

// listKeyed takes those of a block. A key counts once for a member, at its last place there.
func (t *Table) listKeyed(listings []listing) {
	last := make(map[listing]int, len(listings))
	for i, l := range listings {
		last[l] = i
	}
	for i, l := range listings {
		keyed := t.listsFor(l.entry).keyed
		if !l.isCommon && keyed[common].add(l.entry) {
			l.listings++
			l.isCommon = true
		}
		if seat, isKnown := t.epoch.Seat(l.member); isKnown && last[l] == i && keyed[seat+1].add(l.entry) {
			l.listings++
		}
	}
	t.trimKeyed(&t.small)
	t.trimKeyed(&t.large)
}

func (t *Table) trimKeyed(l *lists) {
	for i := range l.keyed {
		for e := range l.keyed[i].excess(l.keyed[i].maxCount) {
			e.isCommon = e.isCommon && i != common
			e.listings--
			t.forgetIfUnlisted(e)
		}
	}
}

func (t *Table) forgetIfUnlisted(e *entry) {
	if e.listings == 0 && t.byKey[e.key] == e {
		delete(t.byKey, e.key)
	}
}

func (t *Table) trimOwn() {
	for _, l := range []*list{&t.small.own, &t.large.own} {
		for e := range l.excess(t.awaited) {
			if e.ownListings--; e.ownListings == 0 {
				delete(t.own, e.place)
			}
		}
	}
}
