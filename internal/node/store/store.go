// Package store keeps a node's blocks and the votes that it must not forget.
package store

import (
	"errors"
	"math"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// Store is a node's memory of the chain and of its own votes. One goroutine
// appends, while any number read.
type Store interface {
	Reader
	// Append adds a group. After a crash the store holds every group for which
	// Append returned nil, and of the next one either all or nothing. After an
	// error it refuses every further group.
	Append(g *Group) error
	// Recovered hands over, once, what the store held when it was opened: the
	// last Marks, and in their order the votes at or above those floors.
	Recovered() ([]message.Message, Marks)
	Close() error
}

// Reader reads the blocks for which Append has returned. Heights start at 1.
type Reader interface {
	// Height is the height of the last block, or 0.
	Height() uint64
	Block(height uint64) (*chain.Block, error)
	// Summary returns a block's header and Summary, without reading its batches.
	Summary(height uint64) (*chain.Header, []byte, error)
	// Hashes returns the hashes of count blocks, starting at from.
	Hashes(from uint64, count int) ([]chain.Hash, error)
}

// Group is what one write makes durable.
type Group struct {
	// Votes are this node's own. An INIT or an ECHO carries its payload. Of its RETIREDs, each lane's last is kept.
	Votes []message.Message
	// Blocks continue the chain. Most of their batches came with an earlier ECHO.
	Blocks []*chain.Block
	Marks  Marks
}

// Marks says where a node votes no more.
type Marks struct {
	// Floors has, for each lane before that of the batches, the lowest slot whose votes are
	// still needed. Streams has the same for each member's batches, or is empty for zeros.
	// They never fall, and the slice is never changed.
	Floors  [message.LaneBatch]uint64
	Streams []uint64
	// Fence is the highest height at which the node may have voted before it lost
	// its data: 0 if it never did, and FenceUnknown until its peers have told it.
	Fence uint64
	Era   Era
}

// FenceUnknown keeps a node from voting at any height.
const FenceUnknown = math.MaxUint64

// ErrNoBlock means that a store does not hold the height: it is yet to come, or a
// store in memory has dropped it.
var ErrNoBlock = errors.New("no such block")
