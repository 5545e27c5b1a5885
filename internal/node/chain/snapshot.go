package chain

import (
	"encoding/binary"
	"fmt"
	"slices"
)

// Snapshot is the [State] after a block, from which a node can go on without the blocks before.
// It is never changed, and shares its keys with the state, so it costs little until it is encoded.
type Snapshot struct {
	height uint64
	recent []Anchor
	tip
	lastKeyed []uint64
	lists     [][]*knownKey
}

// Snapshot returns the state as it is now.
func (s *State) Snapshot() *Snapshot {
	snapshot := &Snapshot{s.height, s.Recent(), s.clone(), slices.Clone(s.lastKeyed), make([][]*knownKey, len(s.keys.lists))}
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

// Encode returns the same bytes at every member: the recent anchors, and a summary that has all keys.
func (s *Snapshot) Encode() []byte {
	b := appendInt(binary.AppendUvarint([]byte{headerVersion, epoch}, s.height), len(s.recent))
	for _, a := range s.recent {
		version := byte(headerVersion)
		if a.Old {
			version = oldHeaderVersion
		}
		b = appendUints(appendMembers(append(append(b, version), a.Hash[:]...), a.Excluded), a.Next)
	}
	return append(b, s.encode(&Header{Height: s.height}, s.lastKeyed, s.keyRecords())...)
}

// ParseSnapshot reads what [Snapshot.Encode] has written under the same rules.
func ParseSnapshot(rules Rules, encoded []byte) (*Snapshot, error) {
	r := &reader{buf: encoded}
	version, e := r.uint(), r.uint()
	s := &Snapshot{height: r.uint(), recent: make([]Anchor, r.count(rules.recentAnchors())), lists: make([][]*knownKey, rules.N+1)}
	if version != headerVersion || e != epoch || uint64(len(s.recent)) != min(s.height, uint64(rules.recentAnchors()-1))+1 {
		return nil, fmt.Errorf("snapshot of version %d and epoch %d: %w", version, e, ErrMalformed)
	}
	for i := range s.recent {
		s.recent[i] = Anchor{Old: r.uint() == oldHeaderVersion, Hash: r.hash(), Excluded: r.members(), Next: r.uints(rules.N)}
	}
	sum := summary{tip: newTip(rules.N)}
	if r.summary(&Header{Height: s.height, Hash: s.Head()}, &sum); r.end() != nil {
		return nil, fmt.Errorf("snapshot of height %d: %w", s.height, ErrMalformed)
	}
	s.tip, s.lastKeyed = sum.tip, sum.previous
	for _, k := range sum.keys {
		s.lists[k.list] = append(s.lists[k.list], k.knownKey)
	}
	return s, nil
}
