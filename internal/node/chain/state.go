package chain

import (
	"fmt"
	"slices"

	"github.com/dbft/dbft/instance"
)

// Position says where a transaction stands in the log.
type Position struct {
	Height uint64
	Index  int
	Block  Hash
}

// State is what a node must know of the chain so far to make the next block. It
// is a function of the chain alone, so it is the same at every node.
type State struct {
	Rules
	height uint64
	// epoch has the seats by which all else is kept, and upcoming is nil unless the last block has ended it.
	epoch, upcoming *Epoch
	// beforeTurn is the snapshot at this height, if the state has turned since.
	beforeTurn *Snapshot
	// recent has the anchors up to that height. Snapshots share it, so it is only appended to.
	recent []Anchor
	tip
	keys      keyTable
	lastKeyed []uint64 // for each list of keys, the last height that added to it
}

// Anchor is what later heights need to know of a block. It is never changed.
type Anchor struct {
	Hash Hash
	// Old means that no block up to here is of format 2.
	Old      bool
	Excluded instance.Set
	// Next has, for each member, the next number of its stream.
	Next []uint64
}

// NewState returns the state of an empty chain.
func NewState(r Rules, identity Hash) *State {
	return &State{
		Rules: r, epoch: r.Founding(), tip: newTip(r.N), recent: []Anchor{{Hash: identity, Old: true, Next: make([]uint64, r.N)}},
		keys: newKeyTable(r), lastKeyed: make([]uint64, r.N+1),
	}
}

// Height is the height of the last block, or 0.
func (s *State) Height() uint64 { return s.height }

// Anchor describes the last block. At height 0, its hash is the cluster's identity.
func (s *State) Anchor() Anchor { return s.recent[len(s.recent)-1] }

// Recent returns the anchors of the last 2W+2 heights, or of all since the epoch began. The caller must not change them.
func (s *State) Recent() []Anchor { return slices.Clip(s.recent) }

// Growth is that of the last block.
func (s *State) Growth() Growth { return s.growth }

// Txs counts the transactions in all batches so far, omitted repeats included.
func (s *State) Txs() uint64 {
	count := s.formerTxs
	for _, txs := range s.txs {
		count += txs
	}
	return count
}

// TxsOf counts those in one member's batches, unless it has no seat.
func (s *State) TxsOf(number int) (count uint64, ok bool) {
	seat, ok := s.epoch.Seat(number)
	if !ok {
		return 0, false
	}
	return s.txs[seat], true
}

// turns lists the members in the order of the next block's parts. Each comes first in turn.
func (s *State) turns() []int {
	members := make([]int, s.N)
	for i := range members {
		members[i] = (int((s.height+1)%uint64(s.N)) + i) % s.N
	}
	return members
}

// Build makes the next block from the accepted proposals, given by proposer with nil for the
// others. It asks batch for those that they name and that are open. The state must have turned.
func (s *State) Build(accepted []*Proposal, batch func(member int, number uint64) *Batch) *Block {
	if s.Anchor().Old && !slices.ContainsFunc(accepted, func(p *Proposal) bool { return p != nil && p.Old == nil }) {
		return s.extend(s.draftOld(accepted))
	}
	b, ends := &Block{Header: Header{Time: s.timeOf(accepted)}}, slices.Clone(s.next)
	for by, p := range accepted {
		if p == nil || p.Old != nil {
			continue
		}
		for _, name := range p.Names {
			switch k := name.Member; {
			case !s.IsOpen(s.next[k], name.Last):
			case name.Closes():
				b.Closed.Add(k)
			default:
				ends[k] = max(ends[k], name.Last+1)
			}
		}
		if c, changed := s.records.complaint(by, p.Complaints, s.height+1); changed {
			b.Complaints = append(b.Complaints, c)
		}
	}
	for _, k := range s.turns() {
		end := min(ends[k], s.next[k]+s.partsPerMember())
		for number, size := s.next[k], 0; number < end && size < s.Share; number++ {
			next := batch(k, number)
			size += len(next.Payload)
			b.Parts, b.Batches = append(b.Parts, Part{Proposer: k}), append(b.Batches, next)
		}
	}
	return s.extend(b)
}

// Adopt makes the next block from a fetched header, whose hash the caller trusts,
// and its batches. An error means that more than t members are faulty, and
// leaves the state unusable.
func (s *State) Adopt(h *Header, batches []*Batch) (*Block, error) {
	s.Turn()
	b := &Block{Header: Header{Old: h.Old, Closed: h.Closed, Complaints: h.Complaints, Time: h.Time, Awaited: h.Awaited}, Batches: batches}
	named := h.Closed
	for _, p := range h.Parts {
		named.Add(p.Proposer)
		b.Parts = append(b.Parts, Part{Proposer: p.Proposer})
	}
	for _, c := range h.Complaints {
		named.Add(c.By)
		for k := range c.Against.All() {
			named.Add(k)
		}
	}
	if !allBelow(named, s.N) || h.Old && !s.Anchor().Old || s.extend(b).Hash != h.Hash {
		return nil, fmt.Errorf("block %d, which t+1 members vouch for, does not follow from this node's chain", h.Height)
	}
	return b, nil
}

// extend completes a block that has its batches, their proposers and what the proposals
// said, and makes it the last.
func (s *State) extend(b *Block) *Block {
	s.height++
	b.Epoch, b.Height, b.Parent, s.beforeTurn = s.epoch.Number, s.height, s.Anchor().Hash, nil
	s.keys.forget()
	var keys []keyRecord
	index := 0
	for i, batch := range b.Batches {
		p := &b.Parts[i]
		p.Member, p.Digest, p.Count = s.epoch.Members[p.Proposer].Number, batch.Digest, batch.Len()
		if batch.Items != (Items{}) {
			s.take(p.Proposer, batch.Items)
		}
		if s.txs[p.Proposer] += uint64(p.Count); !b.Old {
			p.Number = s.next[p.Proposer]
			s.next[p.Proposer]++
		}
		keys = s.omitRepeats(b, i, index, keys)
		index += p.Len()
	}
	if slices.ContainsFunc(b.Parts, func(p Part) bool { return p.Omitted != nil }) {
		keys = withoutRepeats(keys)
	}
	for k := range b.Closed.All() {
		s.next[k] = Closing(s.next[k]) + 1
	}
	s.records.judge(s.group(), s.height, b.Complaints)
	if b.Excluded = s.records.excluded(s.height); s.height == s.ballot.End {
		b.Next = s.epoch.After(s.ballot.Decided)
	}
	b.seal()
	s.upcoming = s.epoch.after(s.ballot, s.height, b.Hash)
	for _, k := range keys {
		if s.keys.enter(k); k.Height == s.height {
			k.Block = b.Hash
		}
	}
	s.time, s.growth = b.Time, s.growth.after(b)
	s.recent = append(s.recent[max(len(s.recent)+1-s.recentAnchors(), 0):], Anchor{b.Hash, b.Old, b.Excluded, slices.Clone(s.next)})
	b.Summary = s.encode(&b.Header, s.lastKeyed, keys)
	s.noteKeyed(keys)
	b.Snapshot = s.Snapshot()
	return b
}

// omitRepeats marks the part's transactions whose keys are known, and appends the part's
// records to keys. The part starts at that index of the block.
func (s *State) omitRepeats(b *Block, part, index int, keys []keyRecord) []keyRecord {
	p := &b.Parts[part]
	for _, tx := range b.Batches[part].keyed {
		key, isNew := s.keys.intern(knownKey{id: tx.id, Position: Position{Height: s.height, Index: index + tx.index}})
		if !isNew {
			p.omit(tx.index)
			index--
		}
		r := keyRecord{key, p.Proposer + 1, !key.isCommon}
		if b.Old {
			r.list = common
		}
		if isNew || !b.Old {
			key.isCommon = true
			keys = append(keys, r)
		}
	}
	return keys
}

func (s *State) noteKeyed(keys []keyRecord) {
	for _, k := range keys {
		if k.renewed {
			s.lastKeyed[common] = s.height
		}
		if k.list != common {
			s.lastKeyed[k.list] = s.height
		}
	}
}

// Positions returns where each transaction of the last block's part stands. For
// one that was omitted, that is where it first committed.
func (s *State) Positions(b *Block, part int) []Position {
	index := 0
	for i := range part {
		index += b.Parts[i].Len()
	}
	p, batch := &b.Parts[part], b.Batches[part]
	positions := make([]Position, batch.Len())
	for i := range positions {
		if !p.Omits(i) {
			positions[i] = Position{b.Height, index, b.Hash}
			index++
		}
	}
	for _, tx := range batch.keyed {
		if p.Omits(tx.index) {
			positions[tx.index] = s.keys.known[tx.id].Position
		}
	}
	return positions
}
