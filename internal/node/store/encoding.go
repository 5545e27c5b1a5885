package store

import (
	"encoding/binary"
	"math"

	"github.com/dbft/dbft/internal/node/chain"
)

// These keep sums of positions and sizes, and offsets in the index, from overflowing.
const maxPosition, maxHeight = 1 << 56, 1 << 56

// decoder reads a record's body. After the first failure it returns zeros.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) uint() uint64 { return d.upTo(math.MaxUint64) }

func (d *decoder) upTo(limit uint64) uint64 {
	v, size := binary.Uvarint(d.rest)
	if size <= 0 || v > limit {
		*d = decoder{failed: true}
		return 0
	}
	d.rest = d.rest[size:]
	return v
}

// count reads the length of a list, whose items take at least itemSize bytes each.
func (d *decoder) count(itemSize int) int { return int(d.upTo(uint64(len(d.rest) / itemSize))) }

func (d *decoder) take(size int) []byte {
	if size > len(d.rest) {
		*d = decoder{failed: true}
		return nil
	}
	b := d.rest[:size:size]
	d.rest = d.rest[size:]
	return b
}

func (d *decoder) bytes() []byte { return d.take(d.count(1)) }

func (d *decoder) list() (values []uint64) {
	for range d.count(1) {
		values = append(values, d.uint())
	}
	return values
}

func (d *decoder) hash() (h chain.Hash) {
	copy(h[:], d.take(len(h)))
	return h
}

func (d *decoder) extent() extent {
	return extent{int64(d.upTo(maxPosition)), int64(d.upTo(frameSize + maxBodySize))}
}

// done reports whether everything was read, and nothing is left over.
func (d *decoder) done() bool { return !d.failed && len(d.rest) == 0 }

func appendUints(b []byte, values ...uint64) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, v)
	}
	return b
}

func appendList(b []byte, values []uint64) []byte {
	return appendUints(appendUints(b, uint64(len(values))), values...)
}

func appendBytes(b, field []byte) []byte { return append(appendUints(b, uint64(len(field))), field...) }

func appendExtent(b []byte, e extent) []byte {
	return appendUints(b, uint64(e.position), uint64(e.size))
}
