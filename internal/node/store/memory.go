package store

import (
	"fmt"
	"sync"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// Memory is the store of a node without a disk. It keeps the latest blocks, up to
// a size, and no votes.
type Memory struct {
	limit int

	mu      sync.RWMutex
	blocks  []*chain.Block
	dropped uint64
	size    int
}

// NewMemory returns a store that keeps about limit bytes, and the last block in any case.
func NewMemory(limit int) *Memory { return &Memory{limit: limit} }

// Append implements [Store].
func (m *Memory) Append(g *Group) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, b := range g.Blocks {
		if b.Height > m.dropped+uint64(len(m.blocks))+1 { // it follows a snapshot
			m.blocks, m.dropped, m.size = nil, b.Height-1, 0
		}
		m.blocks = append(m.blocks, b)
		m.size += b.Size()
	}
	for m.size > m.limit && len(m.blocks) > 1 {
		m.size -= m.blocks[0].Size()
		m.blocks[0] = nil
		m.blocks = m.blocks[1:]
		m.dropped++
	}
	return nil
}

// Recovered implements [Store].
func (*Memory) Recovered() ([]message.Message, Marks) { return nil, Marks{} }

// Close implements [Store].
func (*Memory) Close() error { return nil }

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
	if last := m.dropped + uint64(len(m.blocks)); height <= m.dropped || height > last {
		return nil, fmt.Errorf("%w: height %d; this node has no data folder and holds heights %d to %d",
			ErrNoBlock, height, m.dropped+1, last)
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
	hashes := make([]chain.Hash, count)
	for i := range hashes {
		b, err := m.Block(from + uint64(i))
		if err != nil {
			return nil, err
		}
		hashes[i] = b.Hash
	}
	return hashes, nil
}
