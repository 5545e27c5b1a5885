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
	group  instance.Group
	height uint64
	head   Hash
	next   []uint64 // for each member, the number of its next transaction
	keys   keyTable
}

// NewState returns the state of an empty chain among n members that remembers
// the last horizon idempotency keys.
func NewState(n int, identity Hash, horizon int) *State {
	return &State{
		group: instance.Group{N: n},
		head:  identity,
		next:  make([]uint64, n),
		keys:  keyTable{horizon: horizon, positions: make(map[Hash]Position)},
	}
}

// Height is the height of the last block, or 0.
func (s *State) Height() uint64 { return s.height }

// Head is the hash of the last block, or the cluster's identity.
func (s *State) Head() Hash { return s.head }

// Next is the number that member's next batch must start with to be in turn.
func (s *State) Next(member int) uint64 { return s.next[member] }

// Build makes the next block from the accepted batches, given by proposer with
// nil for the others. It leaves out those that are empty or out of turn.
func (s *State) Build(accepted []*Batch) *Block {
	n := s.group.N
	var proposers []int
	var batches []*Batch
	for i := range n {
		k := (int((s.height+1)%uint64(n)) + i) % n
		if b := accepted[k]; b != nil && b.Len() > 0 && b.First == s.next[k] {
			proposers, batches = append(proposers, k), append(batches, b)
		}
	}
	return s.extend(proposers, batches, s.awaited(accepted))
}

// Adopt makes the next block from a fetched header, whose hash the caller trusts,
// and its batches. An error means that more than t members are faulty, and
// leaves the state unusable.
func (s *State) Adopt(h *Header, batches []*Batch) (*Block, error) {
	proposers := make([]int, len(h.Parts))
	for i, p := range h.Parts {
		if !s.group.Has(p.Proposer) {
			return nil, fmt.Errorf("block %d has a batch from member %d, who does not exist", h.Height, p.Proposer)
		}
		proposers[i] = p.Proposer
	}
	b := s.extend(proposers, batches, h.Awaited)
	if b.Hash != h.Hash {
		return nil, fmt.Errorf("block %d, which t+1 members vouch for, does not follow from this node's chain", h.Height)
	}
	return b, nil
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
		positions[tx.index] = s.keys.positions[tx.id]
	}
	return positions
}

// awaited returns the members that t+1 batches, so a correct one, call starving.
func (s *State) awaited(accepted []*Batch) (members instance.Set) {
	var counts [instance.MaxMembers]int
	for _, b := range accepted {
		if b == nil {
			continue
		}
		for k := range b.Starving.All() {
			if counts[k]++; counts[k] >= s.group.OneCorrect() {
				members.Add(k)
			}
		}
	}
	return members
}

func (s *State) extend(proposers []int, batches []*Batch, awaited instance.Set) *Block {
	s.keys.forget()
	b := &Block{Header: Header{Height: s.height + 1, Parent: s.head, Awaited: awaited}, Batches: batches}
	sum := summary{previousKeyed: s.keys.lastKeyed}
	index := 0
	for i, batch := range batches {
		p := Part{Proposer: proposers[i], Digest: batch.Digest, Count: batch.Len()}
		omitted := 0
		for _, tx := range batch.keyed {
			if s.keys.claim(tx.id) {
				sum.keys = append(sum.keys, keyedTx{index + tx.index - omitted, tx.id})
				continue
			}
			if p.Omitted == nil {
				p.Omitted = make([]byte, (p.Count+7)/8)
			}
			p.Omitted[tx.index/8] |= 1 << (tx.index % 8)
			omitted++
		}
		index += p.Count - omitted
		s.next[p.Proposer] += uint64(p.Count)
		b.Parts = append(b.Parts, p)
	}
	b.seal()
	s.keys.remember(&b.Header, sum.keys)
	sum.next = s.next
	b.Summary = sum.encode()
	s.height, s.head = b.Height, b.Hash
	return b
}

// Summaries reads stored blocks without their batches.
type Summaries interface {
	Height() uint64
	Summary(height uint64) (*Header, []byte, error)
}

// Resume brings a new state to the end of a stored chain. It reads the last
// block's summary, and those of the blocks with keys inside the horizon.
func (s *State) Resume(stored Summaries) error {
	type keyedBlock struct {
		header *Header
		keys   []keyedTx
	}
	var newestFirst []keyedBlock
	found := 0
	for height := stored.Height(); height > 0 && found < s.keys.horizon; {
		header, encoded, err := stored.Summary(height)
		if err != nil {
			return err
		}
		sum, err := parseSummary(encoded)
		if err != nil || len(sum.next) != s.group.N || sum.previousKeyed >= height {
			return fmt.Errorf("summary of block %d: %w", height, ErrMalformed)
		}
		if s.height == 0 {
			s.height, s.head, s.next = height, header.Hash, sum.next
		}
		// A key from beyond the horizon may have committed again since.
		keys := sum.keys[max(found+len(sum.keys)-s.keys.horizon, 0):]
		newestFirst = append(newestFirst, keyedBlock{header, keys})
		found += len(keys)
		height = sum.previousKeyed
	}
	for _, b := range slices.Backward(newestFirst) {
		s.keys.remember(b.header, b.keys)
	}
	return nil
}
