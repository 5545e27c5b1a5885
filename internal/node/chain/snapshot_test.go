package chain

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/dbft/dbft/instance"
)

// restored is the state that a node gets from a block's snapshot.
func restored(t rapid.TB, rules Rules, b *Block) *State {
	manifest := must(ParseManifest(b.Snapshot.Piece(0)))
	var chunks [][]byte
	for i, digest := range manifest.Chunks {
		if chunks = append(chunks, b.Snapshot.Piece(i+1)); instance.Sum(chunks[i]) != digest {
			t.Fatalf("chunk %d does not match the manifest", i)
		}
	}
	if b.Snapshot.Piece(len(chunks)+1) != nil {
		t.Fatalf("there is a piece beyond the manifest")
	}
	return must(Restore(rules, b.Height, manifest.Head, chunks))
}

// expectSameFuture starts from a snapshot that its state has long left behind, and replays the rest.
func expectSameFuture(t rapid.TB, rules Rules, blocks []*Block, positions [][]Position) {
	s := restored(t, rules, blocks[0])
	for i, b := range blocks[1:] {
		again, err := s.Adopt(&b.Header, b.Batches)
		if err != nil || !slices.Equal(s.Positions(again, 0), positions[i+1]) || !bytes.Equal(again.Snapshot.Piece(0), b.Snapshot.Piece(0)) {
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

func TestSnapshotOfManyKeysComesInChunksThatFitAPayload(t *testing.T) {
	s := newState(2, 2*keysPerChunk+1)
	var blocks []*Block
	var positions [][]Position
	for round := range 6 {
		txs := make([]string, keysPerChunk-1)
		for i := range txs {
			txs[i] = fmt.Sprint(round%4, ".", i, "=data")
		}
		b := s.commit(round%2, txs...)
		blocks, positions = append(blocks, b), append(positions, s.Positions(b, 0))
	}
	if chunks := len(must(ParseManifest(blocks[3].Snapshot.Piece(0))).Chunks); chunks != 5 || len(blocks[3].Snapshot.Piece(1)) > MaxPayload(0) {
		t.Errorf("%d chunks, the first of %d bytes", chunks, len(blocks[3].Snapshot.Piece(1)))
	}
	expectSameFuture(t, s.Rules, blocks[3:], positions[3:])
}
