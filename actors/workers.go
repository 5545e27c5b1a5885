package actors

import (
	"fmt"

	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/wire"
)

// each calls do with what arrives on a channel, until that fails or the node stops.
func each[T any](n *Node, items <-chan T, do func(T) bool) {
	callback.Guard("a worker", func() {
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
	}, n.crashed)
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
	if err := n.store(c); err != nil {
		n.fail(err)
		return false
	}
	callback.Guard("the Network's Send", func() { n.send(c.Sends) }, n.crashed)
	if len(c.Group.Blocks) > 0 {
		n.feed.publish(c.Group.Blocks, c.Finished)
	}
	return true
}

func (n *Node) store(c *replica.Commit) error {
	if !c.Write {
		return nil
	}
	defer n.watchdog.write.start().stop()
	return n.cfg.Store.Append(&c.Group)
}

func (n *Node) send(sends [][]wire.Message) {
	defer n.watchdog.send.start().stop()
	for peer, msgs := range sends {
		if len(msgs) > 0 {
			n.endpoint.Send(peer, msgs)
		}
	}
}

// applyLoop gives the application the stored blocks that it lacks, then each new one. It reads
// them as any follower does, so a slow application holds up only this node's receipts.
func (n *Node) applyLoop(stored uint64) {
	height := stored + 1
	if n.cfg.Apply != nil {
		height = min(n.cfg.Applied, stored) + 1
	}
	n.tell(applied{height: height - 1})
	for ; n.AwaitHeight(n.ctx, height) == nil; height++ {
		if skipped := n.feed.lastSkipped(); height <= skipped {
			n.skip(max(height, n.cfg.Applied+1), skipped)
			height = skipped + 1
		}
		if !n.apply(height) {
			return
		}
		for _, s := range n.feed.markApplied(height) {
			if gap := n.gap.Load(); gap != nil && s.Err == nil {
				s.Err = fmt.Errorf("committed at height %d, but never applied here: %w", s.Positions[0].Height, *gap)
			}
			s.Notify()
		}
		n.tell(applied{height: height})
	}
}

// skip notes blocks that the application needs and will never get. It gets no later ones either.
// The node goes on voting, so that the other members can commit.
func (n *Node) skip(from, to uint64) {
	err := fmt.Errorf("%w: the application lacks blocks %d to %d, which no member keeps any more; this node votes, but applies "+
		"nothing and takes no transactions: restart it with a recent copy of another member's application", store.ErrNoBlock, from, to)
	if n.cfg.Apply != nil && from <= to && n.gap.CompareAndSwap(nil, &err) {
		n.alarms.set(alarm.AppCutOff, err.Error())
	}
}

// apply gives the application one block, and reports whether it may have another.
func (n *Node) apply(height uint64) (ok bool) {
	if n.cfg.Apply == nil || height <= n.cfg.Applied || n.gap.Load() != nil {
		return true
	}
	block, err := n.blockToApply(height)
	if err != nil {
		n.fail(err)
		return false
	}
	failed := func(err error) { n.fail(fmt.Errorf("applying block %d: %w", height, err)) }
	defer n.watchdog.apply.at(height).start().stop()
	callback.Guard("the application", func() {
		err := n.cfg.Apply(block)
		if ok = err == nil; !ok {
			failed(err)
		}
	}, func(c *callback.Crash) { failed(c) })
	return ok
}

func (n *Node) read(height uint64) (*chain.Block, error) {
	defer n.watchdog.read.at(height).start().stop()
	return n.blockNow(height)
}
