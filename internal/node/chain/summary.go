package chain

import (
	"encoding/binary"
	"fmt"
	"slices"
)

const maxBlockTxs = MaxParts * MaxBatchTxs

// tip is the state after a block, but for the keys. Each slice has an entry for each member.
type tip struct {
	growth  Growth
	time    Time
	txs     []uint64 // the transactions in its batches so far
	next    []uint64 // the next number of its stream
	records records
}

func newTip(n int) tip {
	return tip{txs: make([]uint64, n), next: make([]uint64, n), records: make(records, n)}
}

func (t tip) clone() tip {
	t.txs, t.next, t.records = slices.Clone(t.txs), slices.Clone(t.next), slices.Clone(t.records)
	return t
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
	isEarlier // it committed in an earlier block: the last that was named
	isNamed   // that block's height and hash follow
	keyFlags  = iota
)

func (t *tip) encode(h *Header, previous []uint64, keys []keyRecord) []byte {
	if h.Old {
		return t.encodeOld(previous, keys)
	}
	b := binary.AppendUvarint(t.growth.append(nil), uint64(t.time))
	b = appendUints(appendUints(appendUints(b, t.txs), t.next), previous)
	for _, r := range t.records {
		b = appendUints(appendMembers(b, r.complaints), []uint64{r.strikes, r.since, r.until})
	}
	b = appendInt(slices.Grow(b, len(keys)*(len(Hash{})+4)), len(keys))
	var named uint64
	for _, k := range keys {
		tag := k.list << keyFlags
		if k.renewed {
			tag |= isRenewed
		}
		switch k.Height {
		case h.Height:
			b = appendInt(b, tag)
		case named:
			b = appendInt(b, tag|isEarlier)
		default:
			b, named = append(binary.AppendUvarint(appendInt(b, tag|isEarlier|isNamed), k.Height), k.Block[:]...), k.Height
		}
		b = append(appendInt(b, k.Index), k.id[:]...)
	}
	return b
}

func parseSummary(h *Header, encoded []byte, n int) (*summary, error) {
	r := &reader{buf: encoded}
	s := &summary{tip: newTip(n), previous: make([]uint64, n+1)}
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
	s.growth, s.time = r.growth(), r.time()
	s.txs, s.next, s.previous = r.uints(n), r.uints(n), r.uints(n+1)
	for k := range s.records {
		complaints, v := r.members(), r.uints(3)
		s.records[k] = record{complaints, min(v[0], maxStrikes), v[1], v[2]}
		r.failed = r.failed || !allBelow(complaints, n)
	}
	s.keys = make([]keyRecord, r.count(len(r.buf)/len(Hash{})))
	var named Position
	for i := range s.keys {
		tag, at := r.upTo((n+1)<<keyFlags-1), Position{Height: h.Height, Block: h.Hash}
		if tag&isNamed != 0 {
			named.Height, named.Block = r.uint(), r.hash()
		}
		if tag&isEarlier != 0 {
			at = named
		}
		at.Index = r.upTo(maxBlockTxs)
		s.keys[i] = keyRecord{&knownKey{id: r.hash(), Position: at}, tag >> keyFlags, tag&isRenewed != 0}
	}
}
