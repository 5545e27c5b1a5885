package chain

import (
	"fmt"
	"slices"
)

// Snapshot is the [State] after a block, from which a node can go on without the blocks before.
// It is never changed, and shares its keys with the state, so it costs little until it is encoded.
type Snapshot struct {
	height uint64
	epoch  *Epoch
	recent []Anchor
	tip
	lastKeyed []uint64
	lists     [][]*knownKey
}

// Snapshot returns the state after the last block.
func (s *State) Snapshot() *Snapshot {
	if s.beforeTurn != nil {
		return s.beforeTurn
	}
	snapshot := &Snapshot{s.height, s.epoch, s.Recent(), s.clone(), slices.Clone(s.lastKeyed), make([][]*knownKey, len(s.keys.lists))}
	for i, l := range s.keys.lists {
		snapshot.lists[i] = l.keys[l.excess():]
	}
	return snapshot
}

// Height is that of the snapshot's last block.
func (s *Snapshot) Height() uint64 { return s.height }

// Head is the hash of that block.
func (s *Snapshot) Head() Hash { return s.recent[len(s.recent)-1].Hash }

// Growth is that block's.
func (s *Snapshot) Growth() Growth { return s.growth }

func (s *Snapshot) keyRecords() (records []keyRecord) {
	for list, keys := range s.lists {
		records = slices.Grow(records, len(keys))
		for _, key := range keys {
			records = append(records, keyRecord{key, list, list == common})
		}
	}
	return records
}

// Encode returns the same bytes at every member: the head, the changes of members so far, the recent
// anchors, and a summary that has all keys.
func (s *Snapshot) Encode() []byte {
	head := s.Head()
	b := appendLineage(append(appendPlace(s.epoch.Number, s.height), head[:]...), s.epoch)
	for _, a := range s.recent {
		version := byte(headerVersion)
		if a.Old {
			version = oldHeaderVersion
		}
		b = appendUints(appendMembers(append(append(b, version), a.Hash[:]...), a.Excluded), a.Next)
	}
	return append(b, s.encode(&Header{Height: s.height}, s.lastKeyed, s.keyRecords())...)
}

// SnapshotHead returns the height and the hash of the last block of an encoded [Snapshot], for a
// reader that does not know the rules.
func SnapshotHead(encoded []byte) (height uint64, head Hash, err error) {
	r := &reader{buf: encoded}
	if _, height, head = r.snapshotHead(); r.failed {
		return 0, Hash{}, fmt.Errorf("snapshot: %w", ErrMalformed)
	}
	return height, head, nil
}

func (r *reader) snapshotHead() (epoch uint32, height uint64, head Hash) {
	r.failed = r.uint() != headerVersion
	return r.epochNumber(), r.uint(), r.hash()
}

// ParseSnapshot reads what [Snapshot.Encode] has written under the same founding rules.
func ParseSnapshot(rules Rules, encoded []byte) (*Snapshot, error) {
	r := &reader{buf: encoded}
	number, height, head := r.snapshotHead()
	e := r.lineage(rules.Founding(), number)
	rules = rules.In(e)
	anchors := min(height-e.Since, uint64(rules.recentAnchors()-1)) + 1
	s := &Snapshot{height: height, epoch: e, recent: make([]Anchor, anchors), lists: make([][]*knownKey, rules.N+1)}
	for i := range s.recent {
		s.recent[i] = Anchor{Old: r.uint() == oldHeaderVersion, Hash: r.hash(), Excluded: r.members(), Next: r.uints(rules.N)}
	}
	sum := summary{tip: newTip(rules.N)}
	if r.summary(&Header{Height: s.height, Hash: head}, &sum); r.end() != nil || s.Head() != head || e.Since > height || !sum.fits(e) {
		return nil, fmt.Errorf("snapshot of height %d: %w", s.height, ErrMalformed)
	}
	s.tip, s.lastKeyed = sum.tip, sum.previous
	for _, k := range sum.keys {
		s.lists[k.list] = append(s.lists[k.list], k.knownKey)
	}
	return s, nil
}
