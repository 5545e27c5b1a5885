package replica

import (
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store"
)

// holding returns a store with some blocks' snapshots, in which the application's state is so many chunks.
func holding(t *testing.T, chunks int, blocks ...*chain.Block) store.Store {
	st := store.NewMemory()
	for _, b := range blocks {
		if err := st.Shelf().Take(b.Snapshot, stateOf(chunks)); err != nil {
			t.Fatal(err)
		}
	}
	return st
}

func stateOf(chunks int) snapshot.Write {
	if chunks == 0 {
		return nil
	}
	return func(w io.Writer) error {
		_, err := io.CopyN(w, rand.NewChaCha8([32]byte{}), int64(chunks*snapshot.ChunkSize))
		return err
	}
}

func offersOf(st store.Store, n needs) message.Message {
	o := offers{needs: n}
	for _, h := range st.Shelf().List() {
		o.held = append(o.held, h.Offer)
	}
	return o.message()
}

// dropFirstBlock has all peers say that they no longer keep it, and offer a store's snapshots.
func (b *subject) dropFirstBlock(st store.Store) {
	for k := 1; k <= 3; k++ {
		b.hear(k, offersOf(st, needs{}), gone(1))
	}
}

// answer has a peer serve what it has been asked for since the last time, and returns how many pieces those are.
func (b *subject) answer(peer int, from store.Store, change func(*message.Message)) int {
	asked := slices.DeleteFunc(b.sent[peer], func(m message.Message) bool { return m.Kind != message.GetSnapshot })
	b.sent[peer] = nil
	for _, m := range asked {
		msgs, _ := Serve{Height: m.Slot.Number, part: m.Digest}.Messages(from)
		if change != nil && len(msgs) > 0 {
			change(&msgs[0])
		}
		b.hear(peer, msgs...)
	}
	return len(asked)
}

func TestSnapshotComesFromAllHoldersWhateverOneDoes(t *testing.T) {
	const chunks = 40
	for name, c := range map[string]struct {
		lie    func(*message.Message)
		faults uint64
	}{
		"honest":  {},
		"silent":  {lie: func(m *message.Message) { m.Slot.Number++ }},
		"forging": {lie: func(m *message.Message) { m.Payload, m.Digest = nil, emptyDigest }, faults: 2}, // one in each part
	} {
		t.Run(name, func(t *testing.T) {
			b, peers := newSubject(t, false, 9, 9, 9), holding(t, chunks, otherBlocks("tx", 9)[8])
			b.cfg.App = RestorableApp
			b.dropFirstBlock(peers)
			var served [4]int
			for round := 0; b.height() == 0 && round < 16; round++ {
				served[1] += b.answer(1, peers, c.lie)
				served[2] += b.answer(2, peers, nil)
				served[3] += b.answer(3, peers, nil)
				b.wait(answerSlack)
			}
			if b.height() != 9 || b.isFenced() || !slices.Equal(b.store.Shelf().List(), peers.Shelf().List()) || b.faults(1, WrongSnapshot) != c.faults {
				t.Fatalf("%+v", b.Status())
			}
			if total := served[1] + served[2] + served[3]; min(served[2], served[3]) < chunks/5 || total > chunks*3/2 {
				t.Errorf("the peers were asked for %v pieces", served[1:])
			}
		})
	}
}

func TestSnapshotThatOnlyALiarOffersIsNotFetched(t *testing.T) {
	b := newSubject(t, false, 9, 9, 9)
	b.dropFirstBlock(store.NewMemory())
	b.hear(1, offersOf(holding(t, 0, otherBlocks("forged", 9)[8]), needs{}))
	for range promptAttempts + 1 {
		b.wait(maxFetchPatience)
	}
	if b.count(1, message.GetSnapshot) > 0 || b.Alarms()[alarm.BlocksGone] == "" {
		t.Errorf("%+v", b.Status())
	}
}

func TestApplicationIsNotSoonCutOffOnTheWordOfOnePeer(t *testing.T) {
	b, peers := newSubject(t, false, 9, 9), holding(t, 0, otherBlocks("tx", 9)[8])
	b.cfg.App = PlainApp
	b.wait(time.Second)
	b.hear(1, offersOf(peers, needs{}), message.Message{Kind: message.Gone, Slot: logSlot(1)})
	b.hear(2, offersOf(peers, needs{}))
	if b.wait(cutOffPatience - time.Second); b.count(1, message.GetSnapshot) > 0 {
		t.Error("it has given up on the member that is out of touch")
	}
	if b.wait(time.Second); b.count(1, message.GetSnapshot) == 0 {
		t.Error("it waits for ever, though the others need its votes")
	}
}

func TestEveryVoucherIsAskedForABlockHoweverLongTheWaitsHaveGrown(t *testing.T) {
	b, block := newSubject(t, false, 9, 9, 9), blockWith("tx")
	for k := 1; k <= 3; k++ {
		b.hear(k, vouch(block))
	}
	for range 12 {
		b.sent[3] = nil
		b.wait(2 * maxFetchPatience)
		b.wait(2 * maxFetchPatience)
		if b.wait(2 * maxFetchPatience); b.count(3, message.GetBlock) == 0 {
			t.Fatal("members 1 and 2 have taken turns")
		}
	}
}

func TestLaggardJumpsWithBatchesOfItsOwnUnderWay(t *testing.T) {
	for name, names := range map[string][]chain.Name{"open": {{Last: 0}}, "closed": {{Last: 0}, {Last: chain.Closing(0)}}} {
		t.Run(name, func(t *testing.T) {
			b := newSubject(t, false, 9, 9, 9)
			first := b.submit("first")
			b.wait(100 * time.Millisecond)
			second := b.submit("second")
			state := newChain(4, chain.Hash{})
			blocks := []*chain.Block{extend(state, "first", names...)}
			for len(blocks) < 9 {
				blocks = append(blocks, extend(state, ""))
			}
			peers := holding(t, 0, blocks[8])
			b.dropFirstBlock(peers)
			if b.drain(peers); b.height() != 9 {
				t.Fatalf("%+v", b.Status())
			}
			if !slices.Equal(b.finished, []*Submission{first}) || !errors.Is(first.Err, ErrUnknownOutcome) {
				t.Fatalf("finished %v, the first with %v", b.finished, first.Err)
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

func gone(height uint64) message.Message {
	return message.Message{Kind: message.Gone, Slot: logSlot(height)}
}

// drain has member 1 serve a snapshot for as long as it is asked.
func (b *subject) drain(from store.Store) {
	for b.answer(1, from, nil) > 0 {
		b.wait(answerSlack)
	}
}

func TestTimeWithoutAQuorumIsNoReasonToJump(t *testing.T) {
	b, peers := newSubject(t, false, 9, 9), holding(t, 0, otherBlocks("tx", 9)[8])
	b.wait(time.Second)
	b.hear(1, offersOf(peers, needs{}), gone(9))
	b.Down(2, nil)
	b.wait(time.Hour)
	b.Up(2)
	if b.hear(2, status(9), offersOf(peers, needs{})); b.count(1, message.GetSnapshot) > 0 {
		t.Fatal("it has not waited for member 3, which keeps the blocks")
	}
	if b.wait(keeperPatience); b.count(1, message.GetSnapshot) == 0 {
		t.Error("it waits for ever")
	}
}

func TestSnapshotIsNotUsedOnceEnoughPeersKeepTheBlock(t *testing.T) {
	blocks := otherBlocks("tx", 9)
	b, peers := newSubject(t, false, 9, 9, 9), holding(t, 0, blocks[8])
	b.wait(time.Second)
	b.hear(1, offersOf(peers, needs{}), gone(9))
	b.hear(2, offersOf(peers, needs{}), vouch(blocks[0]))
	b.wait(keeperPatience)
	b.hear(3, vouch(blocks[0]))
	b.drain(peers)
	if b.hear(2, BlockMessages(blocks[0])...); b.height() != 1 {
		t.Errorf("it is at height %d", b.height())
	}
}

// Members vouch for their latest blocks also after they have pruned them.
func TestPeerThatTricklesPrunedBlocksDoesNotPutOffAJump(t *testing.T) {
	blocks := otherBlocks("tx", 30)
	b, peers := newSubject(t, false, 30, 30, 30), holding(t, 0, blocks[29])
	b.wait(time.Second)
	for k := 1; k <= 3; k++ {
		for _, block := range blocks {
			b.hear(k, vouch(block))
		}
	}
	for k := 1; k <= 2; k++ {
		b.hear(k, offersOf(peers, needs{}), gone(29))
	}
	for b.height() < 30 && b.clock.now < 2*time.Minute {
		for k := 1; k <= 2; k++ {
			b.wait(keeperPatience / 3)
			b.hear(k, message.Message{Kind: message.Header, Slot: logSlot(b.height() + 1), Digest: emptyDigest})
		}
		b.drain(peers)
		b.hear(3, BlockMessages(blocks[min(b.height(), 29)])...)
	}
	if b.height() != 30 {
		t.Errorf("it is at height %d after %v", b.height(), b.clock.now)
	}
}

func TestMemberVotesAgainThoughNoPeerHasAStateForItsApplication(t *testing.T) {
	b, peers := newSubject(t, false, 9, 9, 9), holding(t, 0, otherBlocks("tx", 9)[8])
	b.cfg.App = RestorableApp
	if b.dropFirstBlock(peers); b.count(1, message.GetSnapshot) > 0 {
		t.Fatal("it has not waited for a whole snapshot")
	}
	for range promptAttempts + 1 {
		b.wait(maxFetchPatience)
	}
	if b.drain(peers); b.height() != 9 {
		t.Errorf("%+v", b.Status())
	}
}

func TestLongWaitForAnOfferDoesNotLetALiarStallTheTransfer(t *testing.T) {
	blocks := otherBlocks("tx", 9)
	b, first, second := newSubject(t, false, 9, 9, 9), holding(t, 0, blocks[7]), holding(t, 0, blocks[8])
	b.dropFirstBlock(store.NewMemory())
	for range 10 {
		b.wait(maxFetchPatience)
	}
	b.hear(3, offersOf(first, needs{}))
	b.hear(2, offersOf(first, needs{}))
	b.hear(2, offersOf(second, needs{}))
	b.hear(1, offersOf(second, needs{}))
	b.wait(keeperPatience)
	if b.drain(second); b.height() != 9 {
		t.Errorf("%+v", b.Status())
	}
}

// Members that drop at will have no snapshots but those that were pinned.
func TestAnotherHeightIsPinnedOnceOnlyALiarHoldsTheSnapshot(t *testing.T) {
	b := newSubject(t, false, 9, 9, 9)
	b.dropFirstBlock(holding(t, 0, otherBlocks("tx", 9)[8]))
	for k := 1; k <= 2; k++ {
		b.hear(k, status(99), offersOf(store.NewMemory(), needs{}))
	}
	for range 3 {
		b.wait(keeperPatience)
	}
	if b.keeper.own().Pin != 99 {
		t.Errorf("it pins height %d", b.keeper.own().Pin)
	}
}
