package actors

import (
	"fmt"
	"runtime/debug"

	"github.com/dbft/dbft/internal/node/replica"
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
		n.feed.publish(c.Group.Blocks, c.Finished)
	}
	return true
}

// applyLoop gives the application the stored blocks that it lacks, then each new one. It reads
// them as any follower does, so a slow application holds up only this node's receipts.
func (n *Node) applyLoop(stored uint64) {
	height := stored + 1
	if n.cfg.Apply != nil {
		height = min(n.cfg.Applied, stored) + 1
	}
	n.tell(applied{height: height - 1})
	for ; n.AwaitHeight(n.ctx, height) == nil && n.apply(height); height++ {
		for _, s := range n.feed.markApplied(height) {
			s.Notify()
		}
		n.tell(applied{height: height})
	}
}

// apply gives the application one block, and reports whether it may have another.
func (n *Node) apply(height uint64) (ok bool) {
	if n.cfg.Apply == nil || height <= n.cfg.Applied {
		return true
	}
	block, err := n.Block(height)
	if err != nil {
		n.fail(err)
		return false
	}
	defer func() {
		if reason := recover(); reason != nil {
			n.fail(fmt.Errorf("the application panicked on block %d: %v\n%s", block.Height, reason, debug.Stack()))
		}
	}()
	err = n.cfg.Apply(block)
	if err != nil {
		n.fail(fmt.Errorf("applying block %d: %w", block.Height, err))
	}
	return err == nil
}
