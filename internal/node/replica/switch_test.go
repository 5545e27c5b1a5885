package replica

import (
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// The peer has heard this node's STATUS, and has started its sessions afresh before it has said anything.
func TestPeerThatFirstSpeaksFromALaterEpochIsGreetedAgain(t *testing.T) {
	b := newSubject(t, false)
	b.Up(1)
	b.hear(1)
	b.sent[1] = nil
	later := status(0)
	later.Epoch = 1
	b.hear(1, later)
	if !slices.ContainsFunc(b.sent[1], func(m message.Message) bool { return m.Kind == message.Status }) {
		t.Errorf("it is sent %v", b.sent[1])
	}
}

// epochThatEnds returns the blocks in which members 1 to 3 add a fifth.
func (b *subject) epochThatEnds() (blocks []*chain.Block) {
	state := chain.NewState(b.cfg.Rules(), b.cfg.Identity)
	for number, items := range []chain.Items{{Approval: &chain.Change{Add: chain.Key{1}}}, {Report: new(chain.Slots)}} {
		payload, last := items.Encode(), uint64(number)
		batch, err := chain.ParseBatch(payload, instance.Sum(payload))
		if err != nil {
			b.t.Fatal(err)
		}
		p := &chain.Proposal{Names: []chain.Name{{Member: 1, Last: last}, {Member: 2, Last: last}, {Member: 3, Last: last}}}
		blocks = append(blocks, state.Build([]*chain.Proposal{p}, func(int, uint64) *chain.Batch { return batch }))
	}
	for !state.HasEnded() {
		blocks = append(blocks, state.Build([]*chain.Proposal{{}}, nil))
	}
	return blocks
}

// A slow leaver and a liar may answer so while the next epoch has long been committing.
func TestBarrierWaitsAtTheLastBlockOfAnEpoch(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	for _, block := range b.epochThatEnds() {
		b.adopt(block)
	}
	b.beginBarrier()
	b.answerReach(1, 0)
	if b.answerReach(2, 0); !b.Status().Ended || !b.barrier.isRunning {
		t.Errorf("at the last block: %t; it waits: %t", b.Status().Ended, b.barrier.isRunning)
	}
}

func TestSleeperGivesUpOnPrunedBlocksThoughTooFewOfItsMembersAreLeftForAQuorum(t *testing.T) {
	b := newSubjectOf(t, 7, false)
	later := status(50)
	later.Epoch = 3
	for peer := 1; peer <= b.group.OneCorrect(); peer++ {
		b.Up(peer)
		b.hear(peer, later, message.Message{Kind: message.Gone, Slot: logSlot(20)})
	}
	b.wait(keeperPatience)
	if b.wait(keeperPatience); !b.jump.isDue() {
		t.Error("it waits for members that have left")
	}
}
