// Package chain defines batches and blocks, their encodings, and the rules by
// which every node turns the accepted batches of a height into the same block.
package chain

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/dbft/dbft/instance"
)

// Hash names a block or a batch.
type Hash = instance.Digest

// Limits that all members share.
const (
	MaxBatchTxs = 1 << 14
	MaxKeySize  = 255
	// batchFloor is the least that a batch may hold, however small transactions
	// are. It also fits the largest block header.
	batchFloor = 1 << 20
	// batchOverhead covers a batch's preamble and one transaction's framing and key.
	batchOverhead = 1 << 10
)

// MaxPayload is the size of the largest batch, given the largest transaction.
func MaxPayload(maxTx int) int { return max(maxTx, batchFloor) + batchOverhead }

// Preamble is what a batch says besides its transactions.
type Preamble struct {
	// Anchor is the hash of the block one pipeline length before the batch's height.
	Anchor Hash
	// First is the number of the first transaction among all of its proposer's.
	First uint64
	// Starving lists members for whom the proposer is willing to wait.
	Starving instance.Set
}

// Batch is one member's proposal for a height.
type Batch struct {
	Preamble
	Payload []byte
	Digest  Hash

	spans []span
	keyed []keyedTx
}

// span locates a transaction in a payload, without a pointer for the collector to follow.
type span struct{ start, end uint32 }

type keyedTx struct {
	index int
	id    Hash
}

// AppendTx appends a transaction's entry in a batch. An empty key means none.
func AppendTx(b []byte, key string, data []byte) []byte {
	if key == "" {
		return append(appendInt(b, len(data)<<1), data...)
	}
	b = appendInt(appendInt(b, len(data)<<1|1), len(key))
	return append(append(b, key...), data...)
}

// EncodeBatch returns the payload for count transactions, whose entries were
// made by [AppendTx] and lie end to end in runs.
func EncodeBatch(p Preamble, count int, runs ...[]byte) []byte {
	head := binary.AppendUvarint(p.Anchor[:], p.First)
	head = appendInt(appendMembers(head, p.Starving), count)
	return bytes.Join(append([][]byte{head}, runs...), nil) // unlike slices.Concat, it does not zero first
}

// ParseBatch reads a payload, which it keeps. It does not check the digest.
func ParseBatch(payload []byte, digest Hash) (*Batch, error) {
	r := reader{buf: payload}
	b := &Batch{Payload: payload, Digest: digest}
	b.Anchor, b.First, b.Starving = r.hash(), r.uint(), r.members()
	b.spans = make([]span, r.count(MaxBatchTxs))
	for i := range b.spans {
		tag := r.upTo(2*len(payload) + 1)
		keyStart, hasKey := r.offset, tag&1 == 1
		if hasKey {
			r.take(r.upTo(MaxKeySize))
		}
		start := r.offset
		r.take(tag >> 1)
		b.spans[i] = span{uint32(start), uint32(r.offset)}
		if hasKey {
			b.keyed = append(b.keyed, keyedTx{i, sha256.Sum256(payload[keyStart:r.offset])})
		}
	}
	if err := r.end(); err != nil {
		return nil, fmt.Errorf("batch: %w", err)
	}
	return b, nil
}

// Len is the number of transactions in the batch.
func (b *Batch) Len() int { return len(b.spans) }

// Tx returns a transaction, which shares the payload's memory.
func (b *Batch) Tx(i int) []byte {
	s := b.spans[i]
	return b.Payload[s.start:s.end:s.end]
}
