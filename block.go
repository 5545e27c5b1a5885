package dbft

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// Hash is a block's SHA-256 hash. Its text form is 64 hexadecimal digits.
type Hash [32]byte

func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// MarshalText implements encoding.TextMarshaler.
func (h Hash) MarshalText() ([]byte, error) { return []byte(h.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *Hash) UnmarshalText(text []byte) error {
	if len(text) != hex.EncodedLen(len(h)) {
		return fmt.Errorf("a hash has %d hexadecimal digits, not %d", hex.EncodedLen(len(h)), len(text))
	}
	_, err := hex.Decode(h[:], text)
	return err
}

// Block is one height of the log, the same at every correct member. It may be empty.
type Block struct {
	// Height counts from 1.
	Height uint64
	// Parent is the hash of the block before or, at height 1, the cluster's identity.
	Hash, Parent Hash
	// Time is in UTC and the same at every member. It never goes back, and is never ahead of
	// every correct member's clock. It is zero in blocks that an older version made.
	Time time.Time
	// Epoch counts the changes of members before this block.
	Epoch uint64
	// Next is nil unless this block is the last of its epoch, and then has the members from here on.
	// It too is the same everywhere: each member has the address with which it was added, and a founder none.
	Next *Epoch
	// Txs are in log order. Their bytes are the node's own: do not change them.
	Txs [][]byte
	// Batches says, in the order of Txs, through which members they came. A member
	// may have several, which follow each other.
	Batches []Batch
}

// Batch is a run of one member's transactions in a block.
type Batch struct {
	// Proposer is the member's number.
	Proposer int
	// Txs is the number of transactions, without the keyed repeats, so it may be 0.
	Txs int
}

func newBlock(b *chain.Block) *Block {
	block := &Block{Height: b.Height, Hash: Hash(b.Hash), Parent: Hash(b.Parent), Epoch: uint64(b.Epoch)}
	if b.Next != nil {
		block.Next = new(epochOf(&chain.Epoch{Number: b.Epoch + 1, Since: b.Height, Hash: b.Hash, Members: b.Next}))
	}
	if b.Time != 0 {
		block.Time = time.UnixMicro(int64(b.Time)).UTC()
	}
	block.Txs = slices.AppendSeq(make([][]byte, 0, b.Len()), b.Txs())
	for _, part := range b.Parts {
		block.Batches = append(block.Batches, Batch{part.Member, part.Len()})
	}
	return block
}

// Block returns a committed block, or ErrNoBlock, which for an old one is also ErrPruned.
// If the block is damaged on disk, it waits up to five seconds for the repair, and then returns
// an error that says so.
func (n *Node) Block(height uint64) (*Block, error) { return n.readBlock(context.Background(), height) }

func (n *Node) readBlock(ctx context.Context, height uint64) (*Block, error) {
	if first := n.engine.FirstKept(); n.cfg.Retain > 0 && height > 0 && height < first {
		return nil, &PrunedError{height, first} // even if it is still cached, so as to agree with Status
	}
	b, err := n.engine.ReadBlock(ctx, height)
	if pruned, ok := errors.AsType[*store.PrunedError](err); ok {
		return nil, (*PrunedError)(pruned)
	} else if err != nil {
		return nil, err
	}
	return newBlock(b), nil
}

// Blocks yields the blocks from a height on: first those that are committed, then each
// new one. It ends with an error, when the context ends or the node stops. A slow reader
// holds nobody up, and gets ErrPruned once the node has dropped its next block.
//
// From 0 means from the first block that is kept if Config.Retain is set, and from 1 otherwise,
// so that no reader misses blocks without having asked for it.
func (n *Node) Blocks(ctx context.Context, from uint64) iter.Seq2[*Block, error] {
	return func(yield func(*Block, error) bool) {
		for next := from; ; {
			block, err := n.awaitBlock(ctx, next)
			if err == nil {
				next = block.Height + 1
			}
			if !yield(block, err) || err != nil {
				return
			}
		}
	}
}

// awaitBlock takes height 0 as Blocks does.
func (n *Node) awaitBlock(ctx context.Context, height uint64) (*Block, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	for next := max(height, 1); ; {
		if err := n.engine.AwaitHeight(ctx, next); isTimeout(err) && n.obstacle() != "" {
			return nil, n.explain(err, fmt.Sprint("block ", next))
		} else if err != nil {
			return nil, err // an idle cluster makes no blocks, so there may be nothing to explain
		}
		block, err := n.readBlock(ctx, next)
		pruned, isPruned := errors.AsType[*PrunedError](err)
		if !isPruned || height > 0 || n.cfg.Retain == 0 {
			return block, err
		}
		next = pruned.First
	}
}
