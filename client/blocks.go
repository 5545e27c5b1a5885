package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// Block returns the block on which Faulty+1 nodes agree, and waits for it if it must. Its Next has no addresses.
// If too few keep it, the error is a [*dbft.PrunedError]: at once if the others say so, and
// else when Faulty+1 do and the rest have not given it within Timeout.
func (c *Client) Block(ctx context.Context, height uint64) (block *dbft.Block, err error) {
	if height == 0 {
		return nil, fmt.Errorf("%w: heights count from 1", dbft.ErrNoBlock)
	}
	for block, err = range c.agreed(ctx, height, c.fetchOne) {
		break
	}
	return block, err
}

// Blocks yields the blocks from a height on, each once Faulty+1 nodes agree
// on it: first those that are committed, then each new one. It follows all nodes at once,
// so one that dies or stalls costs no time, and it reconnects by itself. It ends with an
// error, when the context ends, the nodes refuse, or the next block is pruned as in Block.
//
// From 0 means from the first height that enough nodes keep. To miss none, start from 1.
func (c *Client) Blocks(ctx context.Context, from uint64) iter.Seq2[*dbft.Block, error] {
	return c.agreed(ctx, from, func(ctx context.Context, node *remote.Node, from uint64, each func(*dbft.Block) error) error {
		return node.Stream(ctx, from, true, each)
	})
}

// A source passes on one node's blocks in order, from a height on, until it fails.
type source func(ctx context.Context, node *remote.Node, from uint64, each func(*dbft.Block) error) error

func (c *Client) fetchOne(ctx context.Context, node *remote.Node, height uint64, each func(*dbft.Block) error) error {
	for timeout := c.timeout; ; timeout = longer(timeout) {
		attempt, cancel := context.WithTimeout(ctx, timeout)
		block, err := node.Block(attempt, height)
		late := attempt.Err() != nil && ctx.Err() == nil
		cancel()
		if err == nil {
			return each(block)
		} else if !late {
			return err
		}
	}
}

// claim is one node's word on a height, or its error.
type claim struct {
	node  int
	block *dbft.Block
	err   error
	// settled tells the node's reader that a later height is wanted. The reader waits for it,
	// so no node has two votes on a height, and none runs ahead to fill memory.
	settled chan<- struct{}
}

// agreed reads from all nodes, and yields each block when Faulty+1 have given the same.
func (c *Client) agreed(ctx context.Context, from uint64, read source) iter.Seq2[*dbft.Block, error] {
	return func(yield func(*dbft.Block, error) bool) {
		for start := max(from, 1); start > 0; {
			first := start
			start = 0
			c.follow(ctx, first, read, func(block *dbft.Block, err error) bool {
				if pruned, ok := errors.AsType[*dbft.PrunedError](err); ok && from == 0 && pruned.Height == first {
					start = pruned.First
					return false
				}
				return yield(block, err)
			})
		}
	}
}

func (c *Client) follow(ctx context.Context, from uint64, read source, yield func(*dbft.Block, error) bool) {
	var readers sync.WaitGroup
	defer readers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var wanted atomic.Uint64
	wanted.Store(from)
	claims := make(chan claim)
	for node := range c.nodes {
		readers.Go(func() { c.readNode(ctx, node, &wanted, read, claims) })
	}
	for failed := make(failures, len(c.nodes)); ; {
		block, heard, err := c.tally(ctx, wanted.Load(), claims, failed)
		if !yield(block, err) || err != nil {
			return
		}
		wanted.Add(1)
		for _, cl := range heard {
			cl.settled <- struct{}{}
		}
	}
}

// tally returns the block at a height, and the claims whose readers wait to go on.
func (c *Client) tally(ctx context.Context, height uint64, claims <-chan claim, failed failures) (_ *dbft.Block, heard []claim, _ error) {
	var lastChance <-chan time.Time // for the nodes that may still keep a height that others have pruned
	for isLate := false; ; {
		if pruned, final := c.pruned(height, failed, heard); pruned == nil {
			lastChance, isLate = nil, false
		} else if final || isLate {
			return nil, nil, pruned
		} else if lastChance == nil {
			lastChance = time.After(c.timeout)
		}
		var cl claim
		select {
		case <-ctx.Done():
			return nil, nil, failed.gaveUp(ctx)
		case <-lastChance:
			isLate = true
			continue
		case cl = <-claims:
		}
		failed.note(ctx, cl.node, cl.err)
		switch {
		case cl.err != nil:
			if err := c.verdict(failed); err != nil {
				return nil, nil, err
			}
		case cl.block.Height < height:
			cl.settled <- struct{}{}
		default:
			heard = append(heard, cl)
			if c.outvote(agreeing(heard, cl.block)) {
				c.noteConfirmed(height)
				c.members.noteEpoch(cl.block.Epoch)
				return cl.block, heard, nil
			} else if err := c.checkMembers(); err != nil {
				return nil, nil, err
			}
		}
	}
}

// agreeing compares whole blocks: a liar can put the true hash on false transactions.
func agreeing(claims []claim, b *dbft.Block) (nodes []int) {
	for _, cl := range claims {
		if a := cl.block; a.Hash == b.Hash && a.Parent == b.Parent && a.Time.Equal(b.Time) && a.Epoch == b.Epoch && reflect.DeepEqual(a.Next, b.Next) &&
			slices.Equal(a.Batches, b.Batches) && slices.EqualFunc(a.Txs, b.Txs, bytes.Equal) {
			nodes = append(nodes, cl.node)
		}
	}
	return nodes
}

func (c *Client) noteConfirmed(height uint64) {
	for old := c.confirmed.Load(); old < height && !c.confirmed.CompareAndSwap(old, height); {
		old = c.confirmed.Load()
	}
}

// readNode turns one node's blocks and errors into claims, until the context ends.
func (c *Client) readNode(ctx context.Context, node int, wanted *atomic.Uint64, read source, claims chan<- claim) {
	var pause backoff
	settled := make(chan struct{}, 1)
	send := func(cl claim) {
		select {
		case claims <- cl:
		case <-ctx.Done():
		}
	}
	each := func(block *dbft.Block) error {
		if block.Height < wanted.Load() {
			return nil // the others have settled it
		} else if err := c.identify(ctx, node); err != nil { // each time, since a stream can outlast a membership
			return err
		}
		pause = backoff{}
		send(claim{node: node, block: block, settled: settled})
		select {
		case <-settled:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	for ; ctx.Err() == nil; pause.wait(ctx) {
		if err := read(ctx, c.nodes[node], wanted.Load(), each); err != nil {
			send(claim{node: node, err: cmp.Or(c.identify(ctx, node), err)})
		}
	}
}
