package replica

import (
	"errors"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// vouch sends a peer the hashes of the blocks that it lacks, as far as its window goes.
func (r *Replica) vouch(p *peer) {
	from, to := max(p.vouched, p.height)+1, min(r.height(), p.height+VouchWindow)
	if from > to {
		return
	}
	p.vouched = to
	if lastOld := min(to, r.height()-uint64(len(r.log.recent))); from <= lastOld {
		hashes, err := r.store.Hashes(from, int(lastOld-from+1))
		if err != nil {
			if !errors.Is(err, store.ErrNoBlock) {
				r.err = err
			}
			return
		}
		for _, hash := range hashes {
			p.send(message.Message{Kind: message.Vouch, Slot: logSlot(from), Digest: hash})
			from++
		}
	}
	for ; from <= to; from++ {
		p.send(message.Message{Kind: message.Vouch, Slot: logSlot(from), Digest: r.recent(from).hash})
	}
}

func (r *Replica) onGetBlock(from int, height uint64) {
	if p := &r.peers[from]; height >= 1 && height <= r.height() && p.serves < MaxFetches {
		p.serves++
		r.commit.Serves = append(r.commit.Serves, Serve{from, height})
	}
}

// BlockMessages returns the answer to a peer's request for a block.
func BlockMessages(b *chain.Block) []message.Message {
	slot := logSlot(b.Height)
	msgs := []message.Message{{Kind: message.Header, Slot: slot, Digest: b.Hash, Payload: b.Encoded}}
	for i, batch := range b.Batches {
		msgs = append(msgs, message.Message{Kind: message.Part, Slot: slot, Index: i, Digest: batch.Digest, Payload: batch.Payload})
	}
	return msgs
}
