package chain

import (
	"encoding/binary"
	"fmt"

	"github.com/dbft/dbft/instance"
)

// In format 1 a proposal was itself a batch. Stored chains begin with such blocks, and a
// cluster that was stopped in mid-height must end that height with the very block that one of
// its members may already hold. So a height at which only such proposals are accepted gives a
// block of format 1, by the rules of this file, until the chain has its first of format 2.

// OldProposal is a proposal of format 1.
type OldProposal struct {
	*Batch
	// first is the number of its first transaction among all of its proposer's.
	first    uint64
	starving instance.Set
}

func (p *Proposal) parseOld(r *reader, digest Hash, n int) (err error) {
	p.Old = &OldProposal{first: r.uint(), starving: r.members()}
	if p.Old.Batch, err = r.batch(r.count(MaxBatchTxs), digest); err == nil && !allBelow(p.Old.starving, n) {
		err = fmt.Errorf("proposal: %w", ErrMalformed)
	}
	return err
}

func parseOldBatch(payload []byte, digest Hash) (*Batch, error) {
	r, p := &reader{buf: payload}, new(Proposal)
	r.hash()
	err := p.parseOld(r, digest, instance.MaxMembers)
	return p.Old.Batch, err
}

// draftOld takes the batches that are in turn and not empty. The members that t+1 of the
// proposals call starving are part of the header, and mean nothing else any more.
func (s *State) draftOld(accepted []*Proposal) *Block {
	b := &Block{Header: Header{Old: true}}
	var counts [instance.MaxMembers]int
	for _, k := range s.turns() {
		if accepted[k] == nil {
			continue
		}
		old := accepted[k].Old
		if old.Len() > 0 && old.first == s.txs[k] {
			b.Parts, b.Batches = append(b.Parts, Part{Proposer: k}), append(b.Batches, old.Batch)
		}
		for member := range old.starving.All() {
			if counts[member]++; counts[member] >= s.group().OneCorrect() {
				b.Awaited.Add(member)
			}
		}
	}
	return b
}

func (t *tip) encodeOld(previous []uint64, keys []keyRecord) []byte {
	b := appendUints(nil, t.txs)
	b = appendInt(binary.AppendUvarint(b, previous[common]), len(keys))
	for _, k := range keys {
		b = append(appendInt(b, k.Index), k.id[:]...)
	}
	return b
}

func (r *reader) oldSummary(h *Header, s *summary) {
	s.txs, s.previous[common] = r.uints(len(s.txs)), r.uint()
	s.keys = make([]keyRecord, r.count(len(r.buf)/len(Hash{})))
	for i := range s.keys {
		at := Position{h.Height, r.upTo(maxBlockTxs), h.Hash}
		s.keys[i] = keyRecord{knownKey: &knownKey{id: r.hash(), Position: at}, renewed: true, list: common}
	}
}
