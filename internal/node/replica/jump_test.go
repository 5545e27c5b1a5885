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
		b.hear(k, offersOf(st, needs{}), message.Message{Kind: message.Gone, Slot: logSlot(1)})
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
			for b.answer(1, peers, nil) > 0 {
				b.wait(answerSlack)
			}
			if b.height() != 9 {
				t.Fatalf("%+v", b.Status())
			}
			if !slices.Equal(b.finished, []*Submission{first}) || !errors.Is(first.Err, store.ErrNoBlock) {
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
