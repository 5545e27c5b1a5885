package actors

import (
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/wire"
)

const (
	aheadInterval = 100 * time.Millisecond
	// restAfter is how long a quorum must have nothing to decide for its chain to count as whole.
	restAfter = 2 * time.Second
)

// headStart is the blocks that the application has and the store lacks. That is right after a
// loss of data, if the cluster had made them. A block that it makes anew at such a height is not
// the application's, and must neither be skipped nor give a receipt.
type headStart struct {
	applied uint64
	// reached bounds the heights that the cluster can have reached before this node started.
	reached atomic.Uint64
	// own holds the batches that this node has sent since. The pool bounds it. It is nil
	// once the store has reached the application.
	own map[sentBatch]bool
}

type sentBatch struct {
	number uint64
	digest chain.Hash
}

func (h *headStart) begin(applied, stored uint64) {
	if h.applied = applied; applied > stored {
		h.own = make(map[sentBatch]bool)
	}
	h.reached.Store(applied)
}

func aheadError(applied, height uint64) error {
	return fmt.Errorf("%w: it has applied height %d, and the cluster's chain had at most %d blocks; "+
		"put the application back to a state of this chain, or restore the chain that it comes from", callback.ErrAhead, applied, height)
}

// refuseNewBlocks returns an error if a commit has a new block at a height that the application claims.
func (h *headStart) refuseNewBlocks(c *replica.Commit, self int) error {
	if h.own == nil {
		return nil
	}
	for _, m := range c.Group.Votes {
		if m.Slot.Lane == wire.LaneBatch && m.Kind == wire.Init {
			h.own[sentBatch{m.Slot.Number, m.Digest}] = true
		}
	}
	isNew := func(p chain.Part) bool { return p.Proposer == self && h.own[sentBatch{p.Number, p.Digest}] }
	for _, b := range c.Group.Blocks {
		if reached := h.reached.Load(); b.Height <= h.applied && (b.Height > reached || slices.ContainsFunc(b.Parts, isNew)) {
			return aheadError(h.applied, min(reached, b.Height-1))
		}
		if b.Height >= h.applied {
			h.own = nil
		}
	}
	return nil
}

// watchHeadStart learns from the peers how far the chain had got, until it has reached the application.
//
// No block is committed before n−2t correct members have the one a pipeline length below, and
// each quorum has one of those. While a block is committed anywhere, a quorum that lacks it is not at rest.
func (n *Node) watchHeadStart() {
	ticker := time.NewTicker(aheadInterval)
	defer ticker.Stop()
	h, quorum, busyAt := &n.headStart, n.cfg.Replica.Group.Quorum(), time.Now()
	each(n, ticker.C, func(now time.Time) bool {
		st := n.replicaStatus()
		heights := knownHeights(&st)
		if len(heights) < quorum {
			busyAt = now
			return true
		}
		reached := heights[quorum-1]
		if len(st.Open) > 0 || st.Fence > st.Height || reached != st.Height {
			busyAt = now
		}
		if now.Sub(busyAt) < restAfter {
			reached += uint64(n.cfg.Replica.Pipeline)
		}
		if reached < h.reached.Load() {
			h.reached.Store(reached)
			n.alarms.set(alarm.AppAhead, aheadError(h.applied, reached).Error())
		}
		return st.Height < h.applied
	})
}

// knownHeights returns the heights of the members that are in touch, lowest first.
func knownHeights(st *replica.Status) (heights []uint64) {
	for _, p := range st.Peers {
		if p.Known {
			heights = append(heights, p.Height)
		}
	}
	slices.Sort(heights)
	return heights
}
