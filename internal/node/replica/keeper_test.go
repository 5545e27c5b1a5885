package replica

import (
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store"
)

func (b *subject) shelve(blocks ...*chain.Block) {
	for _, block := range blocks {
		if err := b.store.Shelf().Take(block.Snapshot, nil); err != nil {
			b.t.Fatal(err)
		}
	}
	b.Shelved(b.store.Shelf().List())
	b.hear(1)
}

func (b *subject) holds(height uint64) bool {
	return slices.ContainsFunc(b.store.Shelf().List(), func(h snapshot.Held) bool { return h.Height == height })
}

func TestCommonSnapshotStaysUntilALaterOneIsCommon(t *testing.T) {
	for name, forget := range map[string]func(*subject){
		"withdrawn": func(b *subject) { b.hear(2, offersOf(store.NewMemory(), needs{})) },
		"restarted": func(b *subject) {
			b.Replica, _ = New(b.cfg, b.store)
			b.Up(1)
			b.Up(2)
		},
	} {
		t.Run(name, func(t *testing.T) {
			b, blocks := newSubject(t, false, 30, 30, 30), otherBlocks("tx", 30)
			b.cfg.Retain = 4 << 10
			for _, block := range blocks {
				b.adopt(block)
			}
			b.Applied(30)
			b.hear(3, offersOf(store.NewMemory(), needs{Pin: 15}))
			b.shelve(blocks[14:17]...)
			b.hear(1, offersOf(holding(t, 0, blocks[16]), needs{}))
			b.hear(2, offersOf(holding(t, 0, blocks[16]), needs{}))
			if b.hear(3, status(30)); b.store.First() == 1 || !b.holds(15) {
				t.Fatalf("it keeps the blocks from %d on, and %v", b.store.First(), b.keeper.held)
			}
			forget(b)
			if b.shelve(blocks[28:]...); !b.holds(17) {
				t.Fatal("it has dropped the snapshot up to which it may have pruned")
			}
			b.hear(1, offersOf(holding(t, 0, blocks[29]), needs{}))
			if b.hear(2, offersOf(holding(t, 0, blocks[29]), needs{})); b.holds(17) {
				t.Error("it keeps that for ever")
			}
		})
	}
}

// The others that hold one may all be without a data folder, and fewer than t+1.
func TestMemberWithADataFolderMakesAPinnedSnapshotButSeldom(t *testing.T) {
	b := newSubject(t, false, 2, 2, 0)
	for _, block := range otherBlocks("tx", 2) {
		b.adopt(block)
	}
	b.hear(3, offersOf(store.NewMemory(), needs{Pin: 2}))
	b.hear(3, offersOf(store.NewMemory(), needs{Pin: 1}))
	if b.wait(time.Second); !b.holds(2) || b.holds(1) {
		t.Fatalf("it holds %v", b.keeper.held)
	}
	if b.wait(keeperPatience); !b.holds(1) {
		t.Errorf("it holds %v", b.keeper.held)
	}
}

// Each chore that ends shows the shelf again, so repeats would breed more of themselves.
func TestSnapshotIsDroppedOnceWhileTheChoreWaits(t *testing.T) {
	b, shelf := newSubject(t, false, 0, 0, 0), holding(t, 0, otherBlocks("tx", 7)...).Shelf()
	b.history.height, b.keeper.bytes = 7, 1<<20
	for range 3 {
		b.Shelved(shelf.List())
		b.keeper.review()
	}
	if len(b.chores) != 3 {
		t.Errorf("%d chores for the 3 snapshots between the oldest two and the newest two", len(b.chores))
	}
}

// A chain that waits for a laggard's votes would bring it no other snapshot that t+1 members share.
func TestApplicationIsSnapshottedForAPeerAtAStillChainsEndButEverMoreSeldom(t *testing.T) {
	b, blocks := newSubject(t, false, 9, 9, 0), otherBlocks("tx", 60)
	b.cfg.App = RestorableApp
	b.shelve(blocks[57:]...) // or it would take one for want of any
	var heights []uint64
	for _, block := range blocks[:57] {
		b.adopt(block)
		b.hear(3, offersOf(store.NewMemory(), needs{Spacing: 1, Pin: block.Height}))
		if b.wait(stillAfter); b.Plan().Now == block.Height {
			heights = append(heights, block.Height)
		}
	}
	b.expect("heights", heights, 1, 6, 16, 36)
}
