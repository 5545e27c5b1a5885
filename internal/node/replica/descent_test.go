package replica

import (
	"testing"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// chainUpToAChange returns a store with so many blocks of one transaction and then a change, and the epoch after it.
func (b *subject) chainUpToAChange(tx string, length int) (*store.Memory, *chain.Epoch) {
	s, g := chain.NewState(b.cfg.Rules(), b.cfg.Identity), new(store.Group)
	for range length {
		g.Blocks = append(g.Blocks, extend(s, tx, chain.Name{Member: 1, Last: s.Anchor().Next[1]}))
	}
	g.Blocks = append(g.Blocks, say(s, chain.Items{Approval: &joining}), say(s, chain.Items{Report: new(chain.Slots)}))
	for !s.HasEnded() {
		g.Blocks = append(g.Blocks, extend(s, ""))
	}
	st := store.NewMemory()
	if err := st.Append(g); err != nil {
		b.t.Fatal(err)
	}
	return st, s.Epoch()
}

// serveFrom has a peer vouch for the next blocks in a store, and answer from there.
func (b *subject) serveFrom(peer int, st *store.Memory) {
	serves := []Serve{{Height: b.height() + 1, Hashes: int(min(VouchWindow, st.Height()-b.height()))}}
	for _, m := range b.sent[peer] {
		if m.Kind == message.GetBlock {
			serves = append(serves, Serve{Height: m.Slot.Number, leftOut: unpackParts(m.Digest)})
		}
	}
	b.sent[peer] = nil
	for _, s := range serves {
		msgs, _ := s.Messages(st)
		b.hear(peer, msgs...)
	}
}

func TestInvitedNodeFetchesTheChainFromASingleCorrectHolder(t *testing.T) {
	const liar, holder, length = 1, 2, 3*VouchWindow + 7
	b := newSubject(t, false)
	truth, invitation := b.chainUpToAChange("true", length)
	forgery, _ := b.chainUpToAChange("forged", length)
	if forged, _ := forgery.Block(1); forged.Len() == 0 {
		t.Fatal("the chains do not differ")
	}
	b.restartWith(invitation, invitation.Since, invitation.Since)
	for round := 0; b.Status().Follows; round++ {
		if round > 1000 || len(b.descent.known) > VouchWindow+5 {
			t.Fatalf("at height %d, it knows %d hashes", b.height(), len(b.descent.known))
		}
		b.wait(fetchPatience / 4)
		b.serveFrom(liar, forgery)
		b.serveFrom(holder, truth)
	}
	if st := b.Status(); st.Head != invitation.Hash || len(st.Peers[holder].Faults) > 0 {
		t.Errorf("%+v", st)
	}
}
