package wire

import (
	"encoding/binary"
	"hash"

	"golang.org/x/crypto/blake2b"
)

const macSize = blake2b.Size256

// MAC authenticates the frames of one stream, in one direction, in their order.
type MAC struct {
	hash    hash.Hash
	frames  uint64
	scratch [macSize]byte
}

// NewMAC returns the MAC of a stream that has carried no frame yet.
func NewMAC(key [32]byte) *MAC { return &MAC{hash: keyed(key)} }

// Sum returns the keyed BLAKE2b-256 of the next frame's number and its body.
func (m *MAC) Sum(body []byte) [32]byte {
	m.hash.Reset()
	m.hash.Write(binary.BigEndian.AppendUint64(m.scratch[:0], m.frames))
	m.hash.Write(body)
	m.frames++
	return [macSize]byte(m.hash.Sum(m.scratch[:0]))
}

// derive makes a key for one purpose. Lengths keep the parts apart.
func derive(key [32]byte, purpose string, parts ...[]byte) [32]byte {
	h := keyed(key)
	for _, part := range append([][]byte{[]byte(purpose)}, parts...) {
		h.Write(binary.BigEndian.AppendUint32(nil, uint32(len(part))))
		h.Write(part)
	}
	return [32]byte(h.Sum(nil))
}

func keyed(key [32]byte) hash.Hash {
	h, _ := blake2b.New256(key[:]) // fails only on a longer key
	return h
}
