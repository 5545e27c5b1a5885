package chain

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/dbft/dbft/instance"
)

// expectSameFuture starts from a snapshot that its state has long left behind, and replays the rest.
func expectSameFuture(t rapid.TB, rules Rules, blocks []*Block, positions [][]Position) {
	s := must(Resume(rules, must(ParseSnapshot(rules, blocks[0].Snapshot.Encode())), nil, blocks[0].Height))
	for i, b := range blocks[1:] {
		again, err := s.Adopt(&b.Header, b.Batches)
		if err != nil || !slices.Equal(s.Positions(again, 0), positions[i+1]) || !bytes.Equal(again.Snapshot.Encode(), b.Snapshot.Encode()) {
			t.Fatalf("block %d differs after the snapshot of block %d: %v", b.Height, blocks[0].Height, err)
		}
	}
}

func TestSnapshotGivesTheSameBlocksReceiptsAndSnapshots(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := newState(4, rapid.IntRange(1, 9).Draw(t, "horizon"))
		txs := rapid.SliceOfN(rapid.SampledFrom([]string{"plain", "1=a", "2=b", "3=c", "4=d", "5=e", "6=f", "7=g", "8=h", "9=i"}), 1, 8)
		var blocks []*Block
		var positions [][]Position
		for _, batch := range rapid.SliceOfN(txs, 1, 20).Draw(t, "blocks") {
			member, against := rapid.IntRange(0, 3).Draw(t, "member"), instance.Set{rapid.Uint64Max(15).Draw(t, "complaints")}
			accepted := make([]*Proposal, 4)
			accepted[member] = &Proposal{Names: []Name{{member, s.next[member]}}, Complaints: against}
			b := s.Build(accepted, func(int, uint64) *Batch { return batchOf(batch...) })
			blocks, positions = append(blocks, b), append(positions, s.Positions(b, 0))
		}
		from := rapid.IntRange(0, len(blocks)-1).Draw(t, "snapshot")
		expectSameFuture(t, s.Rules, blocks[from:], positions[from:])
	})
}

func TestEachMultipleOfASpacingHasOneBlock(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s, spacing := newState(1, 1), uint64(1)<<rapid.IntRange(0, 14).Draw(t, "spacing")
		for _, size := range rapid.SliceOf(rapid.IntRange(0, 3000)).Draw(t, "sizes") {
			before := s.Growth()
			if g := s.commit(0, strings.Repeat("x", size)).Growth(); g != s.Growth() || (g.Stride >= spacing) != (g.Bytes/spacing > before.Bytes/spacing) {
				t.Fatalf("from %+v to %+v", before, g)
			}
		}
	})
}
