package chain

import (
	"fmt"
	"slices"

	"github.com/dbft/dbft/instance"
)

// keysPerChunk keeps each chunk, and the manifest of the largest key table, within a payload.
const keysPerChunk = 8192

// Snapshot is the [State] after a block, from which a node can go on without the blocks before.
// It is never changed, and shares its keys with the state, so it costs little until it is read.
//
// It travels in pieces, which are the same bytes at every node. Piece 0 is the manifest: the
// block's hash and the digests of the rest. Those have the form of a block's summary.
type Snapshot struct {
	block Header // its height and hash alone
	tip
	lists [][]*knownKey
}

func (s *State) snapshot() *Snapshot {
	snapshot := &Snapshot{
		block: Header{Height: s.height, Hash: s.head}, lists: make([][]*knownKey, len(s.keys.lists)),
		tip: tip{slices.Clone(s.txs), slices.Clone(s.next), slices.Clone(s.records)},
	}
	for i, l := range s.keys.lists {
		snapshot.lists[i] = l.keys[l.excess():]
	}
	return snapshot
}

// Piece returns a piece, or nil if there is none with that number, or no snapshot.
func (s *Snapshot) Piece(number int) []byte {
	if s == nil {
		return nil
	}
	keys := 0
	for _, list := range s.lists {
		keys += len(list)
	}
	chunks := keys/keysPerChunk + 1
	switch {
	case number < 0 || number > chunks:
		return nil
	case number > 0:
		return s.chunk(number - 1)
	}
	manifest := slices.Clone(s.block.Hash[:])
	for i := range chunks {
		digest := instance.Sum(s.chunk(i))
		manifest = append(manifest, digest[:]...)
	}
	return manifest
}

func (s *Snapshot) chunk(index int) []byte {
	var records []keyRecord
	skip := index * keysPerChunk
	for list, keys := range s.lists {
		from := min(skip, len(keys))
		for _, key := range keys[from:min(from+keysPerChunk-len(records), len(keys))] {
			records = append(records, keyRecord{key, list, list == common})
		}
		skip -= from
	}
	return s.encode(&s.block, make([]uint64, len(s.lists)), records)
}

// Manifest says what a snapshot is made of.
type Manifest struct {
	Head Hash
	// Chunks has the digests of the pieces from 1 on.
	Chunks []Hash
}

// ParseManifest reads piece 0 of a snapshot.
func ParseManifest(piece []byte) (*Manifest, error) {
	r := reader{buf: piece}
	m := &Manifest{Head: r.hash(), Chunks: []Hash{r.hash()}}
	for r.more() {
		m.Chunks = append(m.Chunks, r.hash())
	}
	return m, r.end()
}

// Restore returns the state in a snapshot's chunks, which the caller trusts.
func Restore(rules Rules, height uint64, head Hash, chunks [][]byte) (*State, error) {
	s := NewState(rules, head)
	s.height, s.old = height, false
	for _, chunk := range chunks {
		sum, err := parseSummary(&Header{Height: height, Hash: head}, chunk, rules.N)
		if err != nil {
			return nil, fmt.Errorf("a snapshot that t+1 members vouch for: %w", err)
		}
		s.tip = sum.tip
		s.keys.enterStored(sum.keys)
	}
	return s, nil
}
