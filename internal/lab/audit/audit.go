// Package audit checks that members hold one and the same chain. The simulator, the
// clusters in one process and those in child processes all report to it.
package audit

import (
	"errors"
	"fmt"
)

// ErrDisagreement means that correct members hold different chains.
var ErrDisagreement = errors.New("correct nodes disagree")

// ErrBrokenChain means that a member's block does not follow its last one.
var ErrBrokenChain = fmt.Errorf("%w", ErrDisagreement)

// Block is what the checker needs of a block.
type Block struct {
	Height       uint64
	Parent, Hash [32]byte
}

// Chain is the one chain of which every correct member must hold a prefix. The zero
// value has seen nothing. It is not safe for concurrent use.
type Chain struct {
	heights map[int]uint64
	blocks  map[uint64]firstSeen
	// forgotten is the height below which blocks are no longer compared.
	forgotten uint64
}

type firstSeen struct {
	hash   [32]byte
	member int
}

// Extend takes the next block that a member commits, and reports a gap, a repeat,
// a wrong parent or a fork.
func (c *Chain) Extend(member int, b Block) error {
	last := c.heights[member]
	if parent, known := c.blocks[last]; b.Height != last+1 || known && b.Parent != parent.hash {
		return fmt.Errorf("%w: at node %d, block %d does not follow block %d", ErrBrokenChain, member, b.Height, last)
	}
	c.Resume(member, b.Height)
	first, known := c.blocks[b.Height]
	switch {
	case !known:
		c.blocks[b.Height] = firstSeen{b.Hash, member}
	case first.hash != b.Hash:
		return fmt.Errorf("%w: block %d is %x at node %d and %x at node %d", ErrDisagreement, b.Height, first.hash, first.member, b.Hash, member)
	}
	return nil
}

// Resume says that a member's next block is the one after height: it has started on an
// existing chain, or will show its blocks again.
func (c *Chain) Resume(member int, height uint64) {
	if c.heights == nil {
		c.heights, c.blocks = make(map[int]uint64), make(map[uint64]firstSeen)
	}
	c.heights[member] = height
}

// Height is that of a member's last block.
func (c *Chain) Height(member int) uint64 { return c.heights[member] }

// Hash is that of the block at a height, or zero if no member has shown one.
func (c *Chain) Hash(height uint64) [32]byte { return c.blocks[height].hash }

// Forget frees the blocks below a height that every member has reached.
func (c *Chain) Forget(below uint64) {
	for ; c.forgotten < below; c.forgotten++ {
		delete(c.blocks, c.forgotten)
	}
}
