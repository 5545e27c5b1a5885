package replica

import (
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// wantedBlock is a block that peers have and this node lacks.
type wantedBlock struct {
	vouched  instance.Set
	vouchers map[chain.Hash]instance.Set
	// Once t+1 members, so a correct one, vouch for a hash, it is trusted.
	trusted   bool
	hash      chain.Hash
	trustedAt time.Duration

	asking  bool
	source  int
	askedAt time.Duration
	tries   int

	header  *chain.Header
	batches []*chain.Batch
	missing int
	size    int
}

func (b *wantedBlock) complete() bool { return b.header != nil && b.missing == 0 }

func (r *Replica) onCatchUp(from int, m *message.Message) {
	height := m.Slot.Number
	b := r.catchUp.wanted[height]
	switch {
	case m.Kind == message.GetBlock:
		r.onGetBlock(from, height)
	case height <= r.height():
	case height > r.height()+VouchWindow:
		r.blameOutsideWindow(from)
	case m.Kind == message.Vouch:
		r.onVouch(from, height, m.Digest)
	case b != nil && b.trusted && !b.complete():
		if !r.onBlockPiece(b, m) {
			r.blame(from, WrongBlock)
			r.avoid(from)
		}
		if b.complete() {
			r.stopAsking(b)
		}
	}
}

func (r *Replica) onVouch(from int, height uint64, hash chain.Hash) {
	b := r.catchUp.wanted[height]
	if b == nil {
		b = &wantedBlock{vouchers: make(map[chain.Hash]instance.Set)}
		r.catchUp.wanted[height] = b
	}
	vouchers := b.vouchers[hash]
	if !b.vouched.Add(from) {
		if !vouchers.Has(from) {
			r.blame(from, instance.ConflictingVote)
		}
		return
	}
	vouchers.Add(from)
	b.vouchers[hash] = vouchers
	if !b.trusted && vouchers.Len() >= r.group.OneCorrect() {
		b.trusted, b.hash, b.trustedAt = true, hash, r.now
	}
}

// onBlockPiece takes a header or a batch, and reports false if it is not the block's.
func (r *Replica) onBlockPiece(b *wantedBlock, m *message.Message) bool {
	if m.Kind == message.Header {
		if m.Digest == b.hash && b.header == nil {
			header, err := chain.ParseHeader(m.Payload)
			if err != nil {
				return false
			}
			b.header, b.batches, b.missing = header, make([]*chain.Batch, len(header.Parts)), len(header.Parts)
		}
		return m.Digest == b.hash
	}
	if b.header == nil {
		return true // the rest of an answer from before a restart
	}
	if m.Index < 0 || m.Index >= len(b.batches) || m.Digest != b.header.Parts[m.Index].Digest {
		return false
	}
	// The next block always has room, or a full buffer would never drain.
	hasRoom := r.catchUp.buffered < maxFetchedBytes || m.Slot.Number == r.height()+1
	if b.batches[m.Index] != nil || !hasRoom {
		return true
	}
	batch, err := chain.ParseBatch(m.Payload, m.Digest)
	if err != nil {
		return false
	}
	b.batches[m.Index] = batch
	b.missing--
	b.size += len(m.Payload)
	r.catchUp.buffered += len(m.Payload)
	return true
}
