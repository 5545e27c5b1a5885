package replica

import (
	"testing"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
)

func stateHash(height uint64, hash byte) message.Message {
	return message.Message{Kind: message.State, Slot: logSlot(height), Digest: chain.Hash{hash}}
}

func TestDivergenceTakesTPlusOneAlikeAndNamesTheLowestHeight(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	for height := range uint64(3) {
		b.Hashed(height+1, chain.Hash{1})
	}
	b.hear(1, stateHash(3, 2), stateHash(3, 2), stateHash(3, 3), stateHash(2, 2))
	if b.hear(2, stateHash(3, 3), stateHash(1, 2)); b.Divergence() != nil {
		t.Fatal(b.Divergence())
	}
	if b.hear(3, stateHash(3, 2)); b.Status().DivergedAt != 3 {
		t.Fatalf("%+v", b.Status())
	}
	if b.hear(3, stateHash(2, 2)); b.Status().DivergedAt != 2 {
		t.Errorf("%+v", b.Status())
	}
}

func TestMemberFarBehindIsStillAnsweredFromBoundedMemory(t *testing.T) {
	const ahead, behind = 100_000, 1000
	b := newSubject(t, false, 0)
	for height := range uint64(ahead) {
		b.Hashed(height+1, chain.Hash{1})
	}
	for height := range uint64(behind) {
		b.hear(1, stateHash(height+1, 2), stateHash(ahead+1+height, 2))
	}
	if kept := len(b.states.own); b.count(1, message.OtherState) == 0 || kept > 12*keptHashes {
		t.Errorf("%d answers from %d hashes", b.count(1, message.OtherState), kept)
	}
}

func TestDivergedMemberOffersNoStateAndAnswersNoAnswer(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	block := blockWith("tx")
	b.adopt(block)
	if err := b.store.Shelf().Take(block.Snapshot, stateOf(1)); err != nil {
		t.Fatal(err)
	}
	b.Shelved(b.store.Shelf().List())
	b.Hashed(2, chain.Hash{1})
	answer := stateHash(2, 2)
	answer.Kind = message.OtherState
	b.hear(1, answer)
	b.hear(2, answer)
	offered, _ := parseOffers(b.lastSent(3, message.Offers).Payload)
	if held := b.store.Shelf().List()[0]; held.Has(snapshot.App) || offered.held[0] != held.Offer || b.count(1, message.OtherState) > 0 {
		t.Errorf("it holds %v, offers %v, and has sent %v", held, offered, b.sent[1])
	}
}
