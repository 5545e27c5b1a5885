package replica

import (
	"slices"
	"testing"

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

// epochThatEnds returns the blocks in which members 1 to 3 make a change.
func (b *subject) epochThatEnds(c chain.Change) []*chain.Block {
	s := chain.NewState(b.cfg.Rules(), b.cfg.Identity)
	blocks := []*chain.Block{say(s, chain.Items{Approval: &c}), say(s, chain.Items{Report: new(chain.Slots)})}
	for !s.HasEnded() {
		blocks = append(blocks, s.Build([]*chain.Proposal{{}}, nil))
	}
	return blocks
}

// Member 1 may have told this node alone that it has the last block. Member 2 then needs the leaver's
// word, and the leaver needs this node's to get that block.
func TestLeaverIsServedInNewSessionsUntilAQuorumHasEntered(t *testing.T) {
	const leaver = 3
	b := newSubject(t, false)
	b.cfg.Founders = []chain.Key{{1}, {2}, {3}, {4}}
	b.restartWith(nil, 0, 0)
	for _, block := range b.epochThatEnds(chain.Change{Add: chain.Key{5}, Remove: b.cfg.Founders[leaver]}) {
		b.adopt(block)
	}
	last := status(b.height())
	b.hear(1, last)
	b.hear(2, last)
	last.Epoch = 1
	b.hear(1, last)
	if m, ok := b.Membership().Leaver(); !ok || m.Number != leaver {
		t.Fatalf("in epoch %d, it does not link with the leaver", b.Status().Epoch.Number)
	}
	b.serves = nil
	b.Up(leaver)
	if b.hear(leaver, status(b.height()-1)); !slices.Equal(b.serves, []Serve{{Peer: leaver, Height: b.height(), Hashes: 1}}) {
		t.Errorf("it serves %+v", b.serves)
	}
	b.hear(2, last)
	b.Down(2, nil)
	if _, ok := b.Membership().Leaver(); ok {
		t.Error("it links with the leaver for good")
	}
}

// A slow leaver and a liar may answer so while the next epoch has long been committing.
func TestBarrierWaitsAtTheLastBlockOfAnEpoch(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	for _, block := range b.epochThatEnds(joining) {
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

func TestSpacingThatALeaverHasAskedForEndsWithItsEpoch(t *testing.T) {
	b := newSubject(t, false)
	b.cfg.Founders = []chain.Key{{1}, {2}, {3}, {4}}
	b.restartWith(nil, 0, 0, 0)
	b.hear(3, (&offers{needs: needs{Spacing: spacingFloor}}).message())
	for _, block := range b.epochThatEnds(chain.Change{Remove: b.cfg.Founders[3]}) {
		b.adopt(block)
	}
	if b.hear(1, status(b.height())); b.Plan().Spacing != spacingFloor {
		t.Fatalf("%+v", b.Plan())
	}
	b.Receive(2, []message.Message{status(b.height())})
	if b.Tasks(); b.Status().Epoch.Number != 1 || b.Plan().Spacing != 0 {
		t.Errorf("in epoch %d: %+v", b.Status().Epoch.Number, b.Plan())
	}
}

// A load balancer would else take all nodes out at once.
func TestPeersThatGoOverToAnEpochAreCountedOnForAWhile(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	for _, block := range b.epochThatEnds(joining) {
		b.adopt(block)
	}
	expect := func(epoch uint32, voters int) {
		t.Helper()
		if st := b.Status(); st.Epoch.Number != epoch || st.Linked-st.Hopeless.Len() != voters {
			t.Errorf("in epoch %d, %d are linked and %d cannot vote", st.Epoch.Number, st.Linked, st.Hopeless.Len())
		}
	}
	ahead := status(b.height())
	ahead.Epoch = 1
	b.hear(1, ahead)
	expect(0, 4)
	b.hear(2, status(b.height()))
	expect(1, 4)
	b.Down(3, nil)
	b.hear(1, ahead)
	expect(1, 3)
	b.wait(stuckAfter)
	expect(1, 2)
}
