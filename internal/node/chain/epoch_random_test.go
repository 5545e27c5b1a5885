package chain

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

var epochSeeds = flag.Uint64("epoch-seeds", 5, "random chains with changes of members")

// changingChain makes blocks with keyed transactions and complaints, in which members come and go.
type changingChain struct {
	*State
	rng    *rand.Rand
	wanted Change
}

func (c *changingChain) nextBlock() *Block {
	c.Turn()
	for c.epoch.Check(c.wanted) != nil {
		c.wanted = Change{}
		grows := c.rng.IntN(6) >= c.N
		if grows || c.rng.IntN(3) == 0 {
			c.wanted = adding(c.epoch.numbered)
		}
		if !grows {
			c.wanted.Remove = c.epoch.Members[c.rng.IntN(c.N)].Key
		}
	}
	accepted := make([]*Proposal, c.N)
	for k := range accepted {
		accepted[k] = &Proposal{Names: []Name{{k, c.next[k] + c.rng.Uint64N(2)}}[:min(c.rng.IntN(4), 1)], Complaints: instance.Set{c.rng.Uint64N(1 << c.N)}}
	}
	return c.Build(accepted, func(int, uint64) *Batch { return c.batch() })
}

func (c *changingChain) batch() *Batch {
	switch draw := c.rng.IntN(16); {
	case draw == 0:
		return itemsBatch(Items{Approval: new(Change)})
	case draw < 9 && !c.ballot.IsDecided():
		return itemsBatch(Items{Approval: &c.wanted})
	case draw < 9 && c.ballot.End == 0:
		return itemsBatch(Items{Report: &Slots{message.LaneBit: uint64(c.epoch.Number) + c.rng.Uint64N(2)}})
	}
	txs := make([]string, 1+c.rng.IntN(4))
	for i := range txs {
		txs[i] = fmt.Sprint(c.rng.IntN(2*c.KeyHorizon+2), []string{"=keyed", "=keyed", " plain"}[c.rng.IntN(3)])
	}
	return batchOf(txs...)
}

// outcome is all that a node makes of a block.
type outcome struct {
	hash              Hash
	summary, snapshot []byte
	positions         [][]Position
	txs               uint64
	epoch             *Epoch
	share             int
}

func outcomeOf(s *State, b *Block) outcome {
	o := outcome{hash: b.Hash, summary: b.Summary, snapshot: s.Snapshot().Encode(), txs: s.Txs(), epoch: s.Epoch(), share: s.Share}
	for part := range b.Parts {
		o.positions = append(o.positions, s.Positions(b, part))
	}
	return o
}

// At each height, a node that restarts from any earlier snapshot, in memory or parsed, and one that has
// fetched every block, must be in the state of one that has run all along, and make the same of the next block.
func TestStateIsTheSameHoweverItWasReachedAcrossEpochs(t *testing.T) {
	const heights = 60
	seen := make(map[string]int)
	for seed := range *epochSeeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			rules := founded(1+rng.IntN(5), 1+rng.IntN(20)).Rules
			rules.Pipeline, rules.Share = 1+rng.IntN(2), ShareAmong(rules.N)
			steady, fetching := &changingChain{State: NewState(rules, Hash{7}), rng: rng}, NewState(rules, Hash{7})
			var blocks stored
			var txs uint64
			bases := []*Snapshot{steady.Snapshot()}
			for height := range uint64(heights) {
				before := steady.Snapshot().Encode()
				if steady.Turn(); !bytes.Equal(steady.Snapshot().Encode(), before) {
					t.Fatalf("the turn changes the snapshot of block %d", height)
				}
				others := []*State{fetching}
				for from, base := range bases {
					if rng.IntN(2) == 0 {
						base = must(ParseSnapshot(rules, base.Encode()))
					}
					others = append(others, must(Resume(rules, base, append(make(stored, from), blocks[from:]...), height)))
				}
				b := steady.nextBlock()
				want := outcomeOf(steady.State, b)
				for i, s := range others {
					if !bytes.Equal(s.Snapshot().Encode(), before) {
						t.Fatalf("the snapshot of block %d differs, from that of block %d", height, i-1)
					}
					if again, err := s.Adopt(must(ParseHeader(b.Encoded)), b.Batches); err != nil || !reflect.DeepEqual(outcomeOf(s, again), want) {
						t.Fatalf("block %d differs, from the snapshot of block %d: %v", b.Height, i-1, err)
					}
				}
				for _, p := range b.Parts {
					txs += uint64(p.Count)
					seen["repeats"] += p.Count - p.Len()
				}
				if steady.Txs() != txs {
					t.Fatalf("%d of %d transactions are counted", steady.Txs(), txs)
				}
				if blocks, bases = append(blocks, b), append(bases, b.Snapshot); b.Next != nil {
					seen[fmt.Sprintf("changes by %+d", len(b.Next)-steady.N)]++
				}
			}
		})
	}
	if t.Log(seen); len(seen) < 4 || slices.Contains(slices.Collect(maps.Values(seen)), 0) {
		t.Error("the chains lack repeats, or a kind of change")
	}
}

func TestKeyOutlastsTheMemberThatItCameThrough(t *testing.T) {
	s := founded(2, 4)
	first := s.commit(0, "k=a")
	s.enact(Change{Add: keyOf(2), Remove: keyOf(0)})
	s.Turn()
	if b := s.commit(1, "k=a"); b.Len() > 0 || s.Positions(b, 0)[0] != (Position{first.Height, 0, first.Hash}) {
		t.Errorf("a retry at the newcomer is at %+v", s.Positions(b, 0))
	}
}
