package chain

import (
	"encoding/binary"
	"fmt"
	"iter"
	"math/bits"

	"github.com/dbft/dbft/instance"
)

const (
	headerVersion, oldHeaderVersion = 2, 1

	// MaxParts is the number of batches that a block can hold.
	MaxParts = instance.MaxMembers
)

// Header is the part of a block that its hash covers. The digests in it cover the rest.
type Header struct {
	Epoch  uint32
	Height uint64
	// Parent is the hash of the block before, or at height 1 the cluster's identity.
	Parent Hash
	Parts  []Part
	// Closed lists the members whose generations end here, after their Parts.
	Closed     instance.Set
	Complaints []Complaint
	// Excluded lists the members whose proposals do not count one pipeline length from here.
	Excluded instance.Set
	Time     Time
	// Next has the members of the next epoch, if this is the last block of its own.
	Next []Member

	// Old means format 1, which has Awaited in place of the five fields above.
	Old     bool
	Awaited instance.Set

	// Encoded holds the fields above, and Hash is its SHA-256.
	Encoded []byte
	Hash    Hash
}

// Part is a batch's entry in a header.
type Part struct {
	// Proposer is the seat of the batch's owner, and Member its number.
	Proposer, Member int
	// Number is the batch's place in its proposer's stream. Format 1 has none.
	Number uint64
	Digest Hash
	// Count is the number of transactions in the batch, the omitted ones included.
	Count int
	// Omitted is empty, or has a bit for each transaction, set where it repeats
	// the key and content of an earlier one.
	Omitted []byte
}

// Omits reports whether the batch's transaction i is left out of the log.
func (p *Part) Omits(i int) bool { return i/8 < len(p.Omitted) && p.Omitted[i/8]&(1<<(i%8)) != 0 }

func (p *Part) omit(i int) {
	if p.Omitted == nil {
		p.Omitted = make([]byte, (p.Count+7)/8)
	}
	p.Omitted[i/8] |= 1 << (i % 8)
}

// Len is the number of transactions that the batch adds to the log.
func (p *Part) Len() int {
	n := p.Count
	for _, b := range p.Omitted {
		n -= bits.OnesCount8(b)
	}
	return n
}

// Len is the number of transactions that the block adds to the log.
func (h *Header) Len() int {
	n := 0
	for i := range h.Parts {
		n += h.Parts[i].Len()
	}
	return n
}

func (h *Header) seal() {
	b := append(appendPlace(h.Epoch, h.Height), h.Parent[:]...)
	if h.Old {
		b[0] = oldHeaderVersion
		b = appendMembers(b, h.Awaited)
	} else {
		var complaints []byte
		for _, c := range h.Complaints {
			complaints = appendMembers(appendInt(complaints, c.By), c.Against)
		}
		b = appendFields(b, field{1, membersField(h.Closed)}, field{2, complaints}, field{3, membersField(h.Excluded)},
			field{4, h.Time.field()}, field{5, appendRoster(nil, h.Next)})
	}
	b = appendInt(b, len(h.Parts))
	for _, p := range h.Parts {
		if b = appendInt(b, p.Proposer); h.Epoch > 0 {
			b = appendInt(b, p.Member)
		}
		if !h.Old {
			b = binary.AppendUvarint(b, p.Number)
		}
		b = append(b, p.Digest[:]...)
		b = append(appendInt(appendInt(b, p.Count), len(p.Omitted)), p.Omitted...)
	}
	h.Encoded, h.Hash = b, instance.Sum(b)
}

// appendPlace begins a header or a snapshot.
func appendPlace(epoch uint32, height uint64) []byte {
	return binary.AppendUvarint(binary.AppendUvarint([]byte{headerVersion}, uint64(epoch)), height)
}

// ParseHeader reads an encoded header of any format, which it keeps, and computes its hash.
func ParseHeader(encoded []byte) (*Header, error) {
	r := reader{buf: encoded}
	version, e := r.uint(), r.epochNumber()
	if version != headerVersion && (version != oldHeaderVersion || e != 0) {
		return nil, fmt.Errorf("block header of version %d and epoch %d: %w", version, e, ErrMalformed)
	}
	h := &Header{Epoch: e, Height: r.uint(), Parent: r.hash(), Old: version == oldHeaderVersion, Encoded: encoded, Hash: instance.Sum(encoded)}
	if h.Old {
		h.Awaited = r.members()
	} else {
		r.fields(func(r *reader) { h.Closed = r.members() }, func(r *reader) {
			for last := -1; r.more(); {
				h.Complaints = append(h.Complaints, Complaint{r.member(&last), r.members()})
			}
		}, func(r *reader) { h.Excluded = r.members() }, func(r *reader) { h.Time = r.time() }, func(r *reader) { h.Next = r.roster() })
	}
	h.Parts = make([]Part, r.count(MaxParts))
	for i := range h.Parts {
		p := &h.Parts[i]
		p.Proposer = r.upTo(instance.MaxMembers - 1)
		if p.Member = p.Proposer; h.Epoch > 0 {
			p.Member = r.upTo(MaxNumber)
		}
		if !h.Old {
			p.Number = r.uint()
		}
		p.Digest, p.Count = r.hash(), r.upTo(MaxBatchTxs)
		p.Omitted = r.take(r.upTo((p.Count + 7) / 8))
		r.failed = r.failed || p.Len() < 0
	}
	if err := r.end(); err != nil {
		return nil, fmt.Errorf("block header: %w", err)
	}
	return h, nil
}

// ParsePart reads the batch of one of the header's parts. It does not check the digest.
func (h *Header) ParsePart(i int, payload []byte) (*Batch, error) {
	parse := ParseBatch
	if h.Old {
		parse = parseOldBatch
	}
	batch, err := parse(payload, h.Parts[i].Digest)
	if err == nil && batch.Len() != h.Parts[i].Count {
		return nil, fmt.Errorf("batch: %w", ErrMalformed)
	}
	return batch, err
}

// Block is one height of the log. It is never changed.
type Block struct {
	Header
	// Batches has one batch for each of the header's Parts.
	Batches []*Batch
	// Summary is what [Resume] needs of this block. Every node derives it from the
	// chain, so it is stored but neither hashed nor sent.
	Summary []byte
	// Snapshot is the state after the block. One that was read from a disk has none.
	Snapshot *Snapshot
}

// NewBlock puts a stored block together again, from one payload for each of the
// header's parts. It does not hash them: see [Block.Verify].
func NewBlock(h *Header, payloads [][]byte, summary []byte) (*Block, error) {
	if len(payloads) != len(h.Parts) {
		return nil, fmt.Errorf("block %d has %d of its %d batches: %w", h.Height, len(payloads), len(h.Parts), ErrMalformed)
	}
	b := &Block{Header: *h, Batches: make([]*Batch, len(payloads)), Summary: summary}
	for i, payload := range payloads {
		batch, err := h.ParsePart(i, payload)
		if err != nil {
			return nil, fmt.Errorf("block %d, batch %d: %w", h.Height, i, ErrMalformed)
		}
		b.Batches[i] = batch
	}
	return b, nil
}

// Verify hashes the block afresh, and checks that it follows the block parent.
func (b *Block) Verify(parent Hash) error {
	if b.Parent != parent {
		return fmt.Errorf("block %d does not link to the block before it", b.Height)
	}
	if instance.Sum(b.Encoded) != b.Hash {
		return fmt.Errorf("block %d does not match its hash", b.Height)
	}
	for i, batch := range b.Batches {
		if instance.Sum(batch.Payload) != b.Parts[i].Digest {
			return fmt.Errorf("block %d: member %d's batch does not match its digest", b.Height, b.Parts[i].Member)
		}
	}
	return nil
}

// Txs yields the block's transactions in log order.
func (b *Block) Txs() iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for k, batch := range b.Batches {
			for i := range batch.Len() {
				if !b.Parts[k].Omits(i) && !yield(batch.Tx(i)) {
					return
				}
			}
		}
	}
}

// Size is about the number of bytes that the block takes in memory.
func (b *Block) Size() int {
	const perBlock, perBatch, perTx, perKey, perMember = 256, 256, 8, 40, 96
	size := perBlock + len(b.Encoded) + len(b.Summary)
	if b.Snapshot != nil {
		size += perMember * len(b.Snapshot.next)
	}
	for _, batch := range b.Batches {
		size += perBatch + len(batch.Payload) + perTx*batch.Len() + perKey*len(batch.keyed)
	}
	return size
}
