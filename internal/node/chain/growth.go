package chain

import (
	"encoding/binary"
	"math/bits"
)

// Growth places a block in the chain by bytes. Members that snapshot at different spacings still
// match at the widest, since spacings are powers of two. Blocks of format 1 count as nothing.
type Growth struct {
	// Bytes is about the size of the chain up to and including the block.
	Bytes uint64
	// Stride is the largest power of two of which the block has reached a new multiple.
	Stride uint64
}

// blockOverhead stands for what a block takes on a disk beside its header and its batches.
const blockOverhead = 256

func (g Growth) after(b *Block) Growth {
	if b.Old {
		return g
	}
	bytes := g.Bytes + uint64(blockOverhead+len(b.Encoded))
	for _, batch := range b.Batches {
		bytes += uint64(len(batch.Payload))
	}
	return Growth{bytes, 1 << (bits.Len64(g.Bytes^bytes) - 1)}
}

// Growth returns the block's.
func (b *Block) Growth() Growth {
	if b.Old {
		return Growth{}
	}
	return (&reader{buf: b.Summary}).growth()
}

func (g Growth) append(b []byte) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(b, g.Bytes), g.Stride)
}

func (r *reader) growth() Growth { return Growth{r.uint(), r.uint()} }
