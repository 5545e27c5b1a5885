package chain

import (
	"encoding/binary"

	"github.com/dbft/dbft/instance"
)

// keyTable remembers where the latest keyed transactions committed. Each is named
// by the hash of its key and content.
type keyTable struct {
	horizon   int
	positions map[Hash]Position
	order     []Hash // oldest first
	lastKeyed uint64 // the height of the last block that added a key
}

// claim reports whether id is new, and makes it known.
func (t *keyTable) claim(id Hash) bool {
	if _, known := t.positions[id]; known {
		return false
	}
	t.positions[id] = Position{}
	return true
}

func (t *keyTable) remember(h *Header, keys []keyedTx) {
	for _, tx := range keys {
		t.positions[tx.id] = Position{h.Height, tx.index, h.Hash}
		t.order = append(t.order, tx.id)
		t.lastKeyed = h.Height
	}
}

// forget cuts the table back to the horizon. It runs only before a block is
// made, so that every repeat in that block can still be looked up after it.
func (t *keyTable) forget() {
	excess := max(len(t.order)-t.horizon, 0)
	for _, id := range t.order[:excess] {
		delete(t.positions, id)
	}
	t.order = t.order[excess:]
}

// summary is the decoded form of Block.Summary.
type summary struct {
	next          []uint64
	previousKeyed uint64
	keys          []keyedTx // by index in the block
}

func (s summary) encode() []byte {
	b := appendInt(nil, len(s.next))
	for _, next := range s.next {
		b = binary.AppendUvarint(b, next)
	}
	b = appendInt(binary.AppendUvarint(b, s.previousKeyed), len(s.keys))
	for _, tx := range s.keys {
		b = append(appendInt(b, tx.index), tx.id[:]...)
	}
	return b
}

func parseSummary(encoded []byte) (summary, error) {
	const maxBlockTxs = instance.MaxMembers * MaxBatchTxs
	r := reader{buf: encoded}
	s := summary{next: make([]uint64, r.count(instance.MaxMembers))}
	for i := range s.next {
		s.next[i] = r.uint()
	}
	s.previousKeyed = r.uint()
	s.keys = make([]keyedTx, r.count(len(encoded)/len(Hash{})))
	for i := range s.keys {
		s.keys[i] = keyedTx{r.upTo(maxBlockTxs), r.hash()}
	}
	return s, r.end()
}
