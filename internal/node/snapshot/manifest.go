// Package snapshot keeps a node's snapshots in files, and cuts them into the pieces that travel.
//
// A snapshot has up to two parts, the log's state and the application's. Each is a stream of bytes
// that is the same at every member, and is named by the hash of its root. The root has the digests
// of some pages, and those have the digests of the stream's chunks. So a member that trusts the
// name can check every piece as it comes, from whomever.
package snapshot

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// Part says whose state a stream holds.
type Part uint8

// The parts of a snapshot.
const (
	Log Part = iota
	App
	numParts
)

func (p Part) String() string { return [...]string{"log", "app"}[p] }

// ID is the hash of a part's root. It is zero for a part that is missing.
type ID = instance.Digest

// Offer names a snapshot.
type Offer struct {
	Height uint64
	IDs    [numParts]ID
}

// Has reports whether the snapshot has a part.
func (o *Offer) Has(p Part) bool { return o.IDs[p] != ID{} }

const (
	// ChunkSize is the size of a real node's chunks and pages.
	ChunkSize = 256 << 10

	digestSize = len(ID{})
	rootSize   = vfs.PageSize
)

// label is the start of a root.
type label struct {
	Height uint64
	chain.Growth
	Size, ChunkSize uint64
}

var (
	labelSize = binary.Size(label{})
	maxPages  = (rootSize - labelSize) / digestSize
)

// manifest describes a part. Piece 0 is its root, the pages follow, and then the chunks.
type manifest struct {
	label
	id      ID
	root    []byte
	digests []byte // of the chunks: the pages, joined
}

func newManifest(l label, digests []byte) (*manifest, error) {
	m := &manifest{label: l, digests: digests}
	if m.pages() > maxPages {
		return nil, fmt.Errorf("a snapshot of %d bytes is too large", l.Size)
	}
	m.root, _ = binary.Append(nil, binary.LittleEndian, l)
	for number := 1; number <= m.pages(); number++ {
		digest := instance.Sum(m.page(number))
		m.root = append(m.root, digest[:]...)
	}
	m.id = instance.Sum(m.root)
	return m, nil
}

var errRoot = errors.New("its root is not the one that its name stands for")

// parseRoot returns a manifest whose pages are yet to be filled. The root may be padded.
func parseRoot(root []byte, id ID) (*manifest, error) {
	m := &manifest{id: id}
	_, err := binary.Decode(root, binary.LittleEndian, &m.label)
	if err != nil || m.ChunkSize == 0 || m.ChunkSize%vfs.PageSize != 0 || m.ChunkSize > ChunkSize ||
		m.Size > uint64(maxPages)*m.ChunkSize*(m.ChunkSize/uint64(digestSize)) {
		return nil, errRoot
	}
	if m.root = root[:min(labelSize+m.pages()*digestSize, len(root))]; instance.Sum(m.root) != id || len(m.root) != labelSize+m.pages()*digestSize {
		return nil, errRoot
	}
	m.digests = make([]byte, m.chunks()*digestSize)
	return m, nil
}

func (l *label) piecesIn(size uint64) int { return int((size + l.ChunkSize - 1) / l.ChunkSize) }

func (l *label) chunks() int { return l.piecesIn(l.Size) }

func (l *label) pages() int { return l.piecesIn(uint64(l.chunks() * digestSize)) }

func (l *label) pieces() int { return 1 + l.pages() + l.chunks() }

func (m *manifest) page(number int) []byte {
	rest := m.digests[(number-1)*int(m.ChunkSize):]
	return rest[:min(len(rest), int(m.ChunkSize))]
}

// digest returns what a page or a chunk must hash to.
func (m *manifest) digest(number int) ID {
	if number <= m.pages() {
		return ID(m.root[labelSize+(number-1)*digestSize:])
	}
	return ID(m.digests[(number-1-m.pages())*digestSize:])
}

// place returns where a piece is in its file. The pages come last, so that a stream of unknown
// length can be written as it comes.
func (m *manifest) place(number int) (offset int64, size int) {
	switch {
	case number == 0:
		return 0, len(m.root)
	case number <= m.pages():
		return int64(rootSize + wholePages(m.Size) + uint64(number-1)*m.ChunkSize), len(m.page(number))
	}
	before := uint64(number-1-m.pages()) * m.ChunkSize
	return int64(rootSize + before), int(min(m.Size-before, m.ChunkSize))
}

func wholePages(size uint64) uint64 { return (size + vfs.PageSize - 1) / vfs.PageSize * vfs.PageSize }
