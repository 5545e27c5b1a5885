// Package chain defines batches, proposals and blocks, their encodings, and the rules by
// which every node turns the accepted proposals of a height into the same block.
package chain

import (
	"bytes"
	"crypto/sha256"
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

// Batch is a run of one member's transactions, or else its Items.
type Batch struct {
	Payload []byte
	Digest  Hash
	Items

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

// EncodeBatch returns the payload for count transactions, one or more, whose entries
// were made by [AppendTx] and lie end to end in runs.
func EncodeBatch(count int, runs ...[]byte) []byte {
	head := appendInt(appendFields(nil), count)
	return bytes.Join(append([][]byte{head}, runs...), nil) // unlike slices.Concat, it does not zero first
}

// ParseBatch reads a payload, which it keeps. It does not check the digest.
func ParseBatch(payload []byte, digest Hash) (*Batch, error) {
	r := &reader{buf: payload}
	items, count := r.batchPreamble()
	b, err := r.batch(count, digest)
	if err == nil {
		b.Items = items
	}
	return b, err
}

func (r *reader) batchPreamble() (items Items, count int) {
	r.fields(func(r *reader) { items.Approval = new(r.change()) }, func(r *reader) { items.Report = new(r.slots()) })
	count = r.count(MaxBatchTxs)
	r.failed = r.failed || (count == 0) == (items == Items{})
	return items, count
}

// Encode returns the payload of a batch that has the items, one or more.
func (items Items) Encode() []byte {
	var approval, report []byte
	if items.Approval != nil {
		approval = items.Approval.append(nil)
	}
	if items.Report != nil {
		report = items.Report.append(nil)
	}
	return appendInt(appendFields(nil, field{1, approval}, field{2, report}), 0)
}

// HasItems reports whether a batch's payload has items, and so no transactions.
func HasItems(payload []byte) bool { return len(payload) > 0 && payload[0] != 0 }

// tx reads one entry. Its key, if it has one, runs from keyStart to the data.
func (r *reader) tx() (keyStart uint32, data span) {
	tag := r.upTo(2*len(r.buf) + 1)
	keyStart = uint32(r.offset)
	if tag&1 == 1 {
		r.take(r.upTo(MaxKeySize))
	}
	data.start = uint32(r.offset)
	r.take(tag >> 1)
	data.end = uint32(r.offset)
	return keyStart, data
}

func (r *reader) batch(count int, digest Hash) (*Batch, error) {
	b := &Batch{Payload: r.buf, Digest: digest, spans: make([]span, count)}
	for i := range b.spans {
		keyStart, data := r.tx()
		if b.spans[i] = data; keyStart < data.start {
			b.keyed = append(b.keyed, keyedTx{i, sha256.Sum256(r.buf[keyStart:data.end])})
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
