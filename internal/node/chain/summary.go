package chain

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/dbft/dbft/instance"
)

const maxBlockTxs = MaxParts * MaxBatchTxs

// tip is the state after a block, but for the keys. Each slice has an entry for each member.
type tip struct {
	growth  Growth
	time    Time
	txs     []uint64 // the transactions in its batches so far
	next    []uint64 // the next number of its stream
	records records

	ballot    *Ballot
	since     uint64 // the last height of the epoch before
	formerTxs uint64 // those of members that have left
}

func newTip(n int) tip {
	return tip{txs: make([]uint64, n), next: make([]uint64, n), records: make(records, n), ballot: new(Ballot)}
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
	if t.since > 0 || !t.ballot.isBlank() {
		b = t.ballot.append(appendUints(b, []uint64{t.since, t.formerTxs}))
	}
	return b
}

// parseSummary takes the number of members from the summary itself.
func parseSummary(h *Header, encoded []byte) (*summary, error) {
	r := &reader{buf: encoded}
	ahead := *r
	if !h.Old {
		_, _ = ahead.growth(), ahead.time()
	}
	n := ahead.upTo(instance.MaxMembers)
	s := &summary{tip: newTip(n), previous: make([]uint64, n+1)}
	if h.Old {
		r.oldSummary(h, s)
	} else {
		r.summary(h, s)
	}
	if r.end() != nil || slices.Max(s.previous) >= h.Height || s.since >= h.Height {
		return nil, fmt.Errorf("summary of block %d: %w", h.Height, ErrMalformed)
	}
	return s, nil
}

// fits reports whether it can be that of a block of an epoch.
func (s *summary) fits(e *Epoch) bool {
	return len(s.txs) == len(e.Members) && s.since == e.Since && (!s.ballot.IsDecided() || e.Check(s.ballot.Decided) == nil)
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
	if r.more() {
		v := r.uints(2)
		s.since, s.formerTxs, s.ballot = v[0], v[1], r.ballot(n)
	}
}
