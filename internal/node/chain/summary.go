package chain

import (
	"encoding/binary"
	"fmt"
	"slices"
)

const maxBlockTxs = MaxParts * MaxBatchTxs

// tip is the state after a block, but for the keys. Each slice has an entry for each member.
type tip struct {
	txs     []uint64 // the transactions in its batches so far
	next    []uint64 // the next number of its stream
	records records
}

// summary is the decoded form of Block.Summary.
type summary struct {
	tip
	previous []uint64 // for each list of keys, the last earlier height that added to it
	keys     []keyRecord
}

// Flags of an encoded keyRecord.
const (
	isRenewed = 1 << iota
	isEarlier // it committed in an earlier block
	keyFlags  = iota
)

func (t *tip) encode(h *Header, previous []uint64, keys []keyRecord) []byte {
	if h.Old {
		return t.encodeOld(previous, keys)
	}
	b := appendUints(appendUints(appendUints(nil, t.txs), t.next), previous)
	for _, r := range t.records {
		b = appendUints(appendMembers(b, r.complaints), []uint64{r.strikes, r.since, r.until})
	}
	b = appendInt(slices.Grow(b, len(keys)*(len(Hash{})+4)), len(keys))
	for _, k := range keys {
		tag := k.list << keyFlags
		if k.renewed {
			tag |= isRenewed
		}
		if k.Height < h.Height {
			b = append(binary.AppendUvarint(appendInt(b, tag|isEarlier), k.Height), k.Block[:]...)
		} else {
			b = appendInt(b, tag)
		}
		b = append(appendInt(b, k.Index), k.id[:]...)
	}
	return b
}

func parseSummary(h *Header, encoded []byte, n int) (*summary, error) {
	r := &reader{buf: encoded}
	s := &summary{tip: tip{r.uints(n), make([]uint64, n), make(records, n)}, previous: make([]uint64, n+1)}
	if h.Old {
		r.oldSummary(h, s)
	} else {
		r.summary(h, s)
	}
	if r.end() != nil || slices.Max(s.previous) >= h.Height {
		return nil, fmt.Errorf("summary of block %d: %w", h.Height, ErrMalformed)
	}
	return s, nil
}

func (r *reader) summary(h *Header, s *summary) {
	n := len(s.txs)
	s.next, s.previous = r.uints(n), r.uints(n+1)
	for k := range s.records {
		complaints, v := r.members(), r.uints(3)
		s.records[k] = record{complaints, min(v[0], maxStrikes), v[1], v[2]}
		r.failed = r.failed || !allBelow(complaints, n)
	}
	s.keys = make([]keyRecord, r.count(len(r.buf)/len(Hash{})))
	for i := range s.keys {
		tag, at := r.upTo((n+1)<<keyFlags-1), Position{Height: h.Height, Block: h.Hash}
		if tag&isEarlier != 0 {
			at.Height, at.Block = r.uint(), r.hash()
		}
		at.Index = r.upTo(maxBlockTxs)
		s.keys[i] = keyRecord{&knownKey{id: r.hash(), Position: at}, tag >> keyFlags, tag&isRenewed != 0}
	}
}

// Summaries reads stored blocks without their batches.
type Summaries interface {
	Height() uint64
	Summary(height uint64) (*Header, []byte, error)
}

func (s *State) read(stored Summaries, height uint64) (*Header, *summary, error) {
	header, encoded, err := stored.Summary(height)
	if err != nil {
		return nil, nil, err
	}
	sum, err := parseSummary(header, encoded, s.N)
	return header, sum, err
}

// Stored returns a stored block's header, and what [State.Anchor] returned after it.
func (s *State) Stored(stored Summaries, height uint64) (*Header, Anchor, error) {
	h, sum, err := s.read(stored, height)
	if err != nil {
		return nil, Anchor{}, err
	}
	return h, Anchor{h.Hash, h.Old, h.Excluded, sum.next}, nil
}

// Resume brings a new state to the end of a stored chain. It reads the last
// block's summary, and those of the blocks whose keys are still on a list.
func (s *State) Resume(stored Summaries) error {
	var newestFirst []keyRecord
	room := make([]int, len(s.keys.lists))
	for i := range room {
		room[i] = s.keys.lists[i].limit
	}
	for height := stored.Height(); height > 0; {
		header, sum, err := s.read(stored, height)
		if err != nil {
			return err
		}
		if s.height == 0 {
			s.height, s.head, s.old, s.tip, s.lastKeyed = height, header.Hash, header.Old, sum.tip, slices.Clone(sum.previous)
			s.noteKeyed(sum.keys)
		}
		for _, k := range slices.Backward(sum.keys) {
			if k.renewed = k.renewed && room[common] > 0; k.renewed {
				room[common]--
			}
			if room[k.list] == 0 {
				k.list = common
			} else if k.list != common {
				room[k.list]--
			}
			if k.renewed || k.list != common {
				newestFirst = append(newestFirst, k)
			}
		}
		height = 0
		for list, previous := range sum.previous {
			if room[list] > 0 {
				height = max(height, previous)
			}
		}
	}
	slices.Reverse(newestFirst)
	s.keys.enterStored(newestFirst)
	return nil
}
