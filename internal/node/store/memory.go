package store

import (
	"errors"
	"fmt"
	"sync"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// Memory is the store of a node without a disk. It keeps no votes.
type Memory struct {
	scratch *vfs.Scratch
	shelf   *snapshot.Shelf

	mu      sync.RWMutex
	blocks  []*chain.Block
	dropped uint64
	base    chain.Hash // of the block at that height
	size    uint64
}

// NewMemory returns an empty store.
func NewMemory() *Memory {
	scratch := vfs.NewScratch()
	return &Memory{scratch: scratch, shelf: snapshot.Empty(scratch, snapshotsDir, snapshot.ChunkSize)}
}

// Append implements [Store]. It keeps the last block in any case, and of the others at most what it is asked to.
func (m *Memory) Append(g *Group) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if g.Jump != nil {
		m.blocks, m.dropped, m.base, m.size = nil, g.Jump.Height, g.Jump.Head, 0
	}
	for _, b := range g.Blocks {
		m.blocks, m.size = append(m.blocks, b), m.size+uint64(b.Size())
	}
	for len(m.blocks) > 1 && g.Retention.allows(m.dropped+1, m.size-1) {
		m.dropped, m.base, m.size = m.dropped+1, m.blocks[0].Hash, m.size-uint64(m.blocks[0].Size())
		m.blocks[0] = nil
		m.blocks = m.blocks[1:]
	}
	return nil
}

// Shelf implements [Reader].
func (m *Memory) Shelf() *snapshot.Shelf { return m.shelf }

// First implements [Reader].
func (m *Memory) First() uint64 {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.dropped + 1
}

// Recovered implements [Store].
func (*Memory) Recovered() ([]message.Message, Marks) { return nil, Marks{} }

// Close implements [Store].
func (m *Memory) Close() error { return errors.Join(m.shelf.Close(), m.scratch.Close()) }

// Height implements [Reader].
func (m *Memory) Height() uint64 {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.dropped + uint64(len(m.blocks))
}

// Block implements [Reader].
func (m *Memory) Block(height uint64) (*chain.Block, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.block(height)
}

func (m *Memory) block(height uint64) (*chain.Block, error) {
	switch last := m.dropped + uint64(len(m.blocks)); {
	case height == 0 || height > last:
		return nil, fmt.Errorf("%w: height %d; this node has no data folder and holds heights %d to %d", ErrNoBlock, height, m.dropped+1, last)
	case height <= m.dropped:
		return nil, &PrunedError{height, m.dropped + 1}
	}
	return m.blocks[height-m.dropped-1], nil
}

// Summary implements [Reader].
func (m *Memory) Summary(height uint64) (*chain.Header, []byte, error) {
	b, err := m.Block(height)
	if err != nil {
		return nil, nil, err
	}
	return &b.Header, b.Summary, nil
}

// Hashes implements [Reader].
func (m *Memory) Hashes(from uint64, count int) ([]chain.Hash, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	hashes := make([]chain.Hash, count)
	for i := range hashes {
		if i == 0 && from == m.dropped && from > 0 {
			hashes[i] = m.base
			continue
		}
		b, err := m.block(from + uint64(i))
		if err != nil {
			return nil, err
		}
		hashes[i] = b.Hash
	}
	return hashes, nil
}
