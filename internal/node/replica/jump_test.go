package replica

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// newLaggard returns a subject without a data folder, whose peers' chain will have so many blocks.
func newLaggard(t *testing.T, height uint64) *subject {
	b := newSubject(t, false, height, height, height)
	b.cfg.MaxUnapplied = 1 << 20
	return b
}

// kept returns a store that holds the blocks from a height on.
func kept(blocks []*chain.Block, from int) store.Store {
	st := store.NewMemory(1 << 20)
	_ = st.Append(&store.Group{Blocks: blocks[from-1:]}) // it cannot fail
	return st
}

// dropFirstBlock has all peers say that they no longer keep it.
func (b *subject) dropFirstBlock() {
	for k := 1; k <= 3; k++ {
		b.hear(k, message.Message{Kind: message.Gone, Slot: logSlot(1)})
	}
}

// answer has a peer serve what it has been asked for since the last time.
func (b *subject) answer(peer int, from store.Store) {
	asked := slices.DeleteFunc(b.sent[peer], func(m message.Message) bool { return m.Kind != message.GetSnapshot })
	b.sent[peer] = nil
	for _, m := range asked {
		msgs, _ := Serve{Height: m.Slot.Number, piece: new(int(m.Digest[3]))}.Messages(from)
		b.hear(peer, msgs...)
	}
}

// A member that jumps to the newest block votes only after W more, which the liar could then deny the rest.
func TestLiarCannotMakeALaggardJumpToWhereItCannotVote(t *testing.T) {
	b, peers := newLaggard(t, 9), kept(otherBlocks("tx", 9), 5)
	b.dropFirstBlock()
	b.answer(1, peers) // the manifest, and no chunk
	b.hear(1, message.Message{Kind: message.Gone, Slot: logSlot(9)})
	for range 4 {
		b.answer(2, peers)
		b.answer(3, peers)
		b.wait(fetchPatience / 2)
	}
	if b.height() != 9-pipeline || b.isStranded() {
		t.Errorf("%+v", b.Status())
	}
}

func TestLaggardJumpsWithBatchesOfItsOwnUnderWay(t *testing.T) {
	for name, c := range map[string]struct {
		names []chain.Name
		next  uint64
	}{
		"open":   {[]chain.Name{{Last: 0}}, 1},
		"closed": {[]chain.Name{{Last: 0}, {Last: chain.Closing(0)}}, chain.Closing(0) + 1},
	} {
		t.Run(name, func(t *testing.T) {
			b := newLaggard(t, 9)
			first := b.submit("first")
			b.wait(100 * time.Millisecond)
			second := b.submit("second")
			state := newChain(4, chain.Hash{})
			blocks := []*chain.Block{extend(state, "first", c.names...)}
			for len(blocks) < 9 {
				blocks = append(blocks, extend(state, ""))
			}
			b.dropFirstBlock()
			for _, peer := range []int{1, 2, 1} {
				b.answer(peer, kept(blocks, 5))
			}
			if b.height() != 9-pipeline {
				t.Fatalf("%+v", b.Status())
			}
			b.adopt(blocks[7])
			b.adopt(blocks[8])
			if !slices.Equal(b.finished, []*Submission{first}) || !errors.Is(first.Err, store.ErrNoBlock) {
				t.Fatalf("finished %v, the first with %v", b.finished, first.Err)
			}
			if b.sender.closing { // it may have echoed the numbers that were open at its fence
				b.adopt(extend(state, "", chain.Name{Last: chain.Closing(c.next)}))
			}
			b.adopt(extend(state, "second", chain.Name{Last: b.sender.batches[0].number}))
			if len(b.finished) != 2 || second.Err != nil || second.Positions[0].Height != b.height() || b.Status().PoolTxs > 0 {
				t.Errorf("the second has %+v: %+v", second, b.Status())
			}
		})
	}
}

// A peer that has vouched for a block can be asked for it after it has lost its data.
func TestBlockThatIsYetToComeIsNotSaidToBeGone(t *testing.T) {
	b := newSubject(t, true, 9)
	b.hear(1, message.Message{Kind: message.GetBlock, Slot: logSlot(5)})
	if msgs, _ := b.serves[0].Messages(b.store); len(msgs) != 1 || !isLack(&msgs[0]) {
		t.Errorf("it answers %v", msgs)
	}
}
