package actors

import (
	"context"
	"errors"
	"fmt"

	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// applyLoop gives the application the stored blocks that it lacks, then each new one. It reads
// them as any follower does, so a slow application holds up only this node's receipts.
func (n *Node) applyLoop(height uint64) {
	governor, isRemoved := newGovernor(n, height), false
	if n.cfg.Apply != nil {
		height = min(n.cfg.Applied, height)
	}
	n.hashState(height)
	n.markApplied(height)
	for n.ctx.Err() == nil {
		committed, _, changed := n.feed.tip()
		membersChanged := governor.follow(height)
		if height < committed {
			if next := n.goOn(height, committed); next > height {
				height = next
				n.hashState(height)
				n.markApplied(height)
				continue
			}
		} else if n.feed.hasFinished() { // without a block, at a member that is removed
			n.markApplied(height)
		} else if height >= n.cfg.Applied {
			n.snapshotIfStill(height)
		}
		if isRemoved { // only here are its last receipts sure to be out
			n.leave()
		}
		select {
		case <-changed:
		case <-membersChanged:
		case <-n.removed:
			isRemoved = true
		case <-n.snapshots.news:
		case <-n.ctx.Done():
		}
	}
}

// goOn takes the application beyond a height if it can, and returns its new one.
func (n *Node) goOn(height, committed uint64) uint64 {
	switch {
	case n.gap.Load() != nil:
		return committed
	case height < n.cfg.Applied:
		return min(n.cfg.Applied, committed)
	case n.cfg.Apply == nil:
		if b := n.feed.lookUp(height + 1); b != nil {
			n.snapshotIfDue(b.Height, b.Growth(), b.Snapshot)
		}
		return max(height+1, min(n.cfg.Store.First()-1, committed))
	}
	b, err := n.blockToApply(height + 1)
	pruned, isPruned := errors.AsType[*store.PrunedError](err)
	switch {
	case isPruned && n.cfg.Restore != nil:
		return max(height, n.restore(pruned.First-1, committed))
	case isPruned:
		n.cutOff(alarm.AppCutOff, fmt.Errorf("%w: the application lacks blocks %d to %d, which are not kept any more; this node votes, but applies "+
			"nothing and takes no transactions: restart it with a recent copy of another member's application", store.ErrNoBlock, height+1, pruned.First-1))
		return committed
	case err != nil:
		n.fail(err)
		return height
	case !n.apply(b):
		return height
	}
	n.snapshotIfDue(b.Height, b.Growth(), b.Snapshot)
	return b.Height
}

// cutOff ends the application's part in the node: it gets no more blocks, and callers get the error.
// The node goes on voting, so that the other members can commit.
func (n *Node) cutOff(kind alarm.Kind, err error) {
	if n.gap.CompareAndSwap(nil, &err) {
		n.alarms.set(kind, err.Error())
	}
}

// followDivergence cuts off an application whose state is wrong. The error is nil until then.
func (n *Node) followDivergence(err error) {
	if gap := n.gap.Load(); err == nil || gap != nil && errors.Is(*gap, err) {
		return
	}
	n.gap.Store(new(err))
	n.alarms.set(alarm.StateDiffers, err.Error())
	n.feed.wakeReaders()
}

// hashState gives the replica the hash of the application's state, if that is at this height.
func (n *Node) hashState(height uint64) {
	if n.cfg.StateHash == nil || height < max(n.cfg.Applied, 1) || n.gap.Load() != nil {
		return
	}
	defer n.watchdog.apply.at(height).start().stop()
	var hash chain.Hash
	if n.callApp(func() error { hash = n.cfg.StateHash(); return nil }, "hashing the state of height", height) == nil && hash != (chain.Hash{}) {
		n.tell(hashed{height: height, hash: hash})
	}
}

func (n *Node) apply(b *chain.Block) bool {
	defer n.watchdog.apply.at(b.Height).start().stop()
	err := n.callApp(func() error { return n.cfg.Apply(b) }, "applying block", b.Height)
	return err == nil
}

// callApp stops the node if a call fails or panics.
func (n *Node) callApp(call func() error, doing string, height uint64) (err error) {
	failed := func(cause error) {
		err = fmt.Errorf("%s %d: %w", doing, height, cause)
		n.fail(err)
	}
	callback.Guard("the application", func() {
		if err := call(); err != nil {
			failed(err)
		}
	}, func(c *callback.Crash) { failed(c) })
	return err
}

// markApplied lets the receipts up to a height out.
func (n *Node) markApplied(height uint64) {
	gap := n.gap.Load()
	for _, s := range n.feed.markApplied(height, gap != nil) {
		if gap != nil && s.Err == nil {
			s.Err = fmt.Errorf("committed at height %d, but without a receipt from this node: %w", s.Positions[0].Height, *gap)
		}
		s.Notify()
	}
	n.tell(applied{height: height})
}

// AwaitApplied returns once the application has applied a height, or is cut off.
func (n *Node) AwaitApplied(ctx context.Context, height uint64) error {
	for {
		applied, changed := n.feed.appliedTip()
		if gap := n.gap.Load(); gap != nil {
			return *gap
		} else if applied >= height {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		case <-n.ctx.Done():
			return context.Cause(n.ctx)
		}
	}
}

func (n *Node) read(height uint64) (*chain.Block, error) {
	defer n.watchdog.read.at(height).start().stop()
	return n.blockNow(height)
}
