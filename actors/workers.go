package actors

import (
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
)

// each calls do with what arrives on a channel, until that fails or the node stops.
func each[T any](n *Node, items <-chan T, do func(T) bool) {
	for {
		select {
		case item := <-items:
			if !do(item) {
				return
			}
		case <-n.ctx.Done():
			return
		}
	}
}

func (n *Node) writeLoop() {
	each(n, n.writes, func(c *replica.Commit) bool {
		ok := n.carryOut(c)
		if ok {
			n.tell(written{Commit: c})
		}
		return ok
	})
}

// carryOut stores a commit, and only then lets its votes and blocks out.
func (n *Node) carryOut(c *replica.Commit) bool {
	if c.Write {
		if err := n.cfg.Store.Append(&c.Group); err != nil {
			n.fail(err)
			return false
		}
	}
	for peer, msgs := range c.Sends {
		if len(msgs) > 0 {
			n.endpoint.Send(peer, msgs)
		}
	}
	if len(c.Group.Blocks) > 0 {
		n.feed.publish(c.Group.Blocks)
		// Never blocks: the replica stays within the channel's size of the application.
		n.toApply <- &replica.Commit{Group: store.Group{Blocks: c.Group.Blocks}, Finished: c.Finished}
	}
	return true
}

// applyLoop gives the application the stored blocks that it lacks, then the new ones.
func (n *Node) applyLoop(stored uint64) {
	for height := n.cfg.Applied + 1; n.cfg.Apply != nil && height <= stored; height++ {
		block, err := n.cfg.Store.Block(height)
		if err != nil {
			n.fail(err)
		}
		if !n.apply(block) {
			return
		}
	}
	each(n, n.toApply, func(c *replica.Commit) bool {
		blocks := c.Group.Blocks
		for _, block := range blocks {
			if !n.apply(block) {
				return false
			}
		}
		for _, s := range c.Finished {
			s.Notify()
		}
		n.tell(applied{height: blocks[len(blocks)-1].Height})
		return true
	})
}

// apply gives the application one block, and reports whether it may have another.
func (n *Node) apply(block *chain.Block) (ok bool) {
	if n.ctx.Err() != nil {
		return false
	}
	if n.cfg.Apply == nil || block.Height <= n.cfg.Applied {
		return true
	}
	defer func() {
		if reason := recover(); reason != nil {
			n.fail(fmt.Errorf("the application panicked on block %d: %v\n%s", block.Height, reason, debug.Stack()))
		}
	}()
	err := n.cfg.Apply(block)
	if err != nil {
		n.fail(fmt.Errorf("applying block %d: %w", block.Height, err))
	}
	return err == nil
}

// serve queues a block for a peer, whose goroutine starts at its first request. A
// correct peer never has more requests open than the queue holds.
func (n *Node) serve(s replica.Serve) {
	if n.toServe[s.Peer] == nil {
		heights := make(chan uint64, replica.MaxFetches)
		n.toServe[s.Peer] = heights
		n.workers.Go(func() { each(n, heights, func(h uint64) bool { return n.sendBlock(s.Peer, h) }) })
	}
	select {
	case n.toServe[s.Peer] <- s.Height:
	default:
	}
}

func (n *Node) sendBlock(peer int, height uint64) bool {
	block, err := n.Block(height)
	if errors.Is(err, store.ErrNoBlock) {
		return true // the peer will turn to another
	}
	if err != nil {
		n.fail(err)
		return false
	}
	msgs := replica.BlockMessages(block)
	for i := range msgs {
		if n.endpoint.Drain(n.ctx, peer) != nil {
			break
		}
		n.endpoint.Send(peer, msgs[i:i+1])
	}
	return true
}
