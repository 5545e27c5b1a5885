// Package store keeps a node's blocks and the votes that it must not forget.
package store

import (
	"errors"
	"fmt"
	"math"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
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
	// First is the lowest height that is kept, from 1 to Height+1. Lower ones give a [PrunedError].
	First() uint64
	// Shelf has the node's snapshots. Unless First is 1, one is at a height from First−1 to Height.
	Shelf() *snapshot.Shelf
	Block(height uint64) (*chain.Block, error)
	// Summary returns a block's header and Summary, without reading its batches.
	Summary(height uint64) (*chain.Header, []byte, error)
	// Hashes returns the hashes of count blocks, starting at from. That of block First−1 is kept too.
	Hashes(from uint64, count int) ([]chain.Hash, error)
}

// Group is what one write makes durable.
type Group struct {
	// Jump, unless nil, comes before the rest.
	Jump *Jump
	// Votes are this node's own. An INIT or an ECHO carries its payload. Of its RETIREDs, each lane's last is kept.
	Votes []message.Message
	// Blocks continue the chain. Most of their batches came with an earlier ECHO.
	Blocks []*chain.Block
	Marks  Marks
	// Retention says which blocks the store may drop from now on.
	Retention Retention
}

// Jump makes a snapshot on the shelf, above the store's height, the end of the chain.
type Jump struct {
	Height uint64
	Head   chain.Hash
	// KeepsOld asks to put the blocks so far aside, and not to delete them.
	KeepsOld bool
}

// Retention lets a store drop its oldest blocks. The zero value keeps all.
type Retention struct {
	// UpTo is the highest block that may go.
	UpTo uint64
	// Bytes of the latest blocks stay all the same.
	Bytes uint64
	// Pinned, unless 0, is a block that a peer has yet to fetch. It and the later ones stay, as
	// far as they are among the latest PinnedBytes.
	Pinned, PinnedBytes uint64
}

// allows reports whether a block may go, with so many bytes after it.
func (r Retention) allows(height, bytesAfter uint64) bool {
	return height <= r.UpTo && bytesAfter >= r.Bytes && (r.Pinned == 0 || height < r.Pinned || bytesAfter >= r.PinnedBytes)
}

// Marks says where a node votes no more.
type Marks struct {
	// Floors has, for each lane before that of the batches, the lowest slot whose votes are
	// still needed. Streams has the same for each member's batches, or is empty for zeros.
	// They never fall, and the slice is never changed.
	Floors  [message.LaneBatch]uint64
	Streams []uint64
	// Unshared counts, in each lane of single agreements, the slots just below the floor that this
	// member has not helped to decide. It may be alone in having used them.
	Unshared chain.Slots
	// Fence is the highest height at which the node may have voted before it lost
	// its data: 0 if it never did, and FenceUnknown until its peers have told it.
	Fence uint64
	// Forgotten has each stream's next number at the fence, once the node has passed that.
	Forgotten []uint64
	Era       Era
	// Epoch is the last that the node has voted in, or nil for the first. A later one ends all
	// votes, and its Streams start afresh.
	Epoch *chain.Epoch
}

// EpochNumber is that of the Epoch.
func (m *Marks) EpochNumber() uint32 {
	if m.Epoch == nil {
		return 0
	}
	return m.Epoch.Number
}

// SharedFloor is a lane's floor, as far as others are sure to know of the slots below it.
func (m *Marks) SharedFloor(lane message.Lane) uint64 { return m.Floors[lane] - m.Unshared[lane] }

// SetFloor sets both.
func (m *Marks) SetFloor(lane message.Lane, floor, shared uint64) {
	m.Floors[lane], m.Unshared[lane] = floor, floor-shared
}

// FenceUnknown keeps a node from voting at any height.
const FenceUnknown = math.MaxUint64

// ErrNoBlock means that a store does not hold the height: it is yet to come, or was dropped.
var ErrNoBlock = errors.New("no such block")

// PrunedError is the [ErrNoBlock] of a block that was dropped.
type PrunedError struct {
	// First is the lowest height that the node keeps.
	Height, First uint64
}

func (e *PrunedError) Error() string {
	return fmt.Sprintf("%v: height %d is pruned; this node keeps the blocks from height %d on", ErrNoBlock, e.Height, e.First)
}

func (*PrunedError) Unwrap() error { return ErrNoBlock }
