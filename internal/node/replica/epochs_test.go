package replica

import (
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// joining adds a fifth member.
var joining = chain.Change{Add: chain.Key{5}}

// say makes a block in which members 1 to 3 say the same.
func say(s *chain.State, items chain.Items) *chain.Block {
	payload, p := items.Encode(), new(chain.Proposal)
	for k := 1; k <= 3; k++ {
		p.Names = append(p.Names, chain.Name{Member: k, Last: s.Anchor().Next[k]})
	}
	batch, _ := chain.ParseBatch(payload, instance.Sum(payload))
	return s.Build([]*chain.Proposal{p}, func(int, uint64) *chain.Batch { return batch })
}

// restartWith starts the replica again on its store, with an invitation or none, and links it.
func (b *subject) restartWith(invitation *chain.Epoch, peerHeights ...uint64) {
	cfg := b.cfg
	cfg.Invitation = invitation
	var err error
	if b.Replica, err = New(cfg, &recovered{b.store, nil, b.marks}); err != nil {
		b.t.Fatal(err)
	}
	for i, height := range peerHeights {
		b.Up(i + 1)
		b.hear(i+1, status(height))
	}
}

// The peers that gave it its fence were far behind the epoch in which it had voted.
func TestFenceIsLearntAgainFromTheMembersOfAnInvitation(t *testing.T) {
	s := newChain(4, chain.Hash{})
	blocks := []*chain.Block{extend(s, ""), say(s, chain.Items{Approval: &joining}), say(s, chain.Items{Report: new(chain.Slots)})}
	for !s.HasEnded() {
		blocks = append(blocks, extend(s, ""))
	}
	b := newSubject(t, true, 0, 0)
	b.restartWith(s.Epoch(), 100, 100, 100)
	for _, block := range blocks {
		b.adopt(block)
	}
	if st := b.Status(); st.Follows || st.Fence != 100+3*pipeline {
		t.Errorf("%+v", st)
	}
}

func TestPeerThatClaimsEverLaterEpochsGivesTheMachinesNoWork(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	for number := range uint64(SlotWindow) {
		b.Request(Request{Slot: message.Slot{Lane: message.LaneRB, Number: number}})
	}
	claim := func(epoch uint32) { b.Receive(3, []message.Message{{Kind: message.Status, Epoch: epoch}}) }
	claim(1)
	b.hear(1)
	for epoch := range uint32(100) {
		claim(2 + epoch)
	}
	if backlog := b.Status().Backlog; backlog > 0 {
		t.Errorf("%d bytes of events wait", backlog)
	}
}

// Nobody could second a report of the others, so the epoch would not end while a member is down.
func TestReportCoversOnlyTheForgottenSlotsThatItHasHelpedToDecide(t *testing.T) {
	const decided = 5
	b, slot := newSubject(t, false, 0, 0, 0), message.Slot{Lane: message.LaneBit, Number: decided}
	b.Request(Request{Slot: slot, Abandoned: func() bool { return true }})
	for k := 1; k <= 2; k++ {
		b.hear(k, message.Message{Kind: message.Est, Slot: slot, Round: 1, Bits: instance.OnlyZero})
	}
	for range MaxSlots + 10 {
		slot.Number++
		b.Request(Request{Slot: slot, Abandoned: func() bool { return true }})
		b.hear(1)
	}
	b.restartWith(nil, 0, 0, 0)
	b.adopt(say(newChain(4, chain.Hash{}), chain.Items{Approval: &joining}))
	want := chain.Items{Report: &chain.Slots{message.LaneBit: decided + 1}}.Encode()
	if !slices.ContainsFunc(b.sent[1], func(m message.Message) bool { return slices.Equal(m.Payload, want) }) {
		t.Errorf("its limit is %v, with the floors %v", b.slots.limit, b.marks.Floors)
	}
}
