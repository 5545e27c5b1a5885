package replica

import (
	"testing"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

func TestPayloadsInMemoryStayNearTheShare(t *testing.T) {
	b, state := newSubject(t, false, 0, 0, 0), newChain(4, chain.Hash{})
	for generation := range pipeline + 1 {
		next := b.streams.next(3)
		for i := range b.rules.Window() {
			b.hear(3, batchVote(message.Init, 3, next+i, full))
		}
		if generation < pipeline {
			b.adopt(extend(state, "", chain.Name{Member: 3, Last: chain.Closing(next)}))
		}
	}
	held := 0
	for _, br := range b.streams.all[3].broadcasts {
		if br.held != nil {
			held += len(br.held.Payload)
		}
	}
	if limit := 2*share + int(b.rules.Window())*100; held > limit {
		t.Errorf("%d bytes of one member's are held, want at most %d", held, limit)
	}
}

func repeats(count int) *chain.Batch {
	var entries []byte
	for range count {
		entries = chain.AppendTx(entries, "k", nil)
	}
	batch, _ := chain.ParseBatch(chain.EncodeBatch(count, entries), chain.Hash{})
	return batch
}

func blockOfRepeats() *chain.Block {
	state, batch := chain.NewState(chain.Rules{N: 4, Share: chain.ShareAmong(4), KeyHorizon: 100_000}, chain.Hash{}), repeats(chain.MaxBatchTxs)
	var block *chain.Block
	for _, last := range []uint64{0, 16} {
		block = state.Build([]*chain.Proposal{{Names: []chain.Name{{Member: 3, Last: last}}}}, func(int, uint64) *chain.Batch { return batch })
	}
	return block
}

func TestBlockOfRepeatedKeysCountsAsEmpty(t *testing.T) {
	block, p := blockOfRepeats(), pace{}
	if p.onBlock(&block.Header, 0); block.Len() == 0 && p.emptyUntil <= 0 {
		t.Error("a block with no transaction has added to the budget of empty blocks")
	}
}

func TestSummaryStaysInProportionToThePayloads(t *testing.T) {
	block, payloads := blockOfRepeats(), 0
	for _, batch := range block.Batches {
		payloads += len(batch.Payload)
	}
	if len(block.Summary) > payloads {
		t.Errorf("%d transactions, %d bytes of payloads, %d of summary", block.Len(), payloads, len(block.Summary))
	}
}

func TestOwnerDoesNotAnswerAPeerThatItHasSentTheBatch(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	b.submit("tx")
	b.hear(3, batchVote(message.Fetch, 0, 0, "tx"))
	if copies := len(b.numbers(3, message.Init)) + len(b.numbers(3, message.Answer)); copies != 1 {
		t.Errorf("%d copies on one link in one session", copies)
	}
}
