package actors

import (
	"fmt"
	"slices"
	"time"

	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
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
	cfg *replica.Config
	// reached bounds the heights that the cluster can have reached before this node started.
	reached uint64
	busyAt  time.Duration
	// own holds the batches that this node has sent since. The pool bounds it.
	own map[sentBatch]bool
}

type sentBatch struct {
	number uint64
	digest chain.Hash
}

// newHeadStart returns nil unless the application has one.
func newHeadStart(cfg *replica.Config, stored uint64) *headStart {
	if cfg.AppHeight <= stored {
		return nil
	}
	return &headStart{cfg: cfg, reached: cfg.AppHeight, own: make(map[sentBatch]bool)}
}

func aheadError(applied, height uint64) error {
	return fmt.Errorf("%w: it has applied height %d, and the cluster's chain had at most %d blocks; "+
		"put the application back to a state of this chain, or restore the chain that it comes from", callback.ErrAhead, applied, height)
}

// checkHeadStart returns an error if the next commit, which may be nil, must not be carried out.
func (h *hub) checkHeadStart(c *replica.Commit, now time.Duration) error {
	s, st := h.headStart, h.replica.Status()
	if s.observe(&st, now); s.reached < s.cfg.AppHeight {
		h.node.alarms.set(alarm.AppAhead, aheadError(s.cfg.AppHeight, s.reached).Error())
	}
	h.wakeAt(now+aheadInterval, now)
	if c == nil {
		return nil
	}
	if st.Height >= s.cfg.AppHeight {
		h.headStart = nil
	}
	return s.check(&c.Group, &st)
}

// observe learns from the peers how far the chain had got.
//
// No block is committed before n−2t correct members have the one a pipeline length below, and
// each quorum has one of those. While a block is committed anywhere, a quorum that lacks it is not at rest.
func (s *headStart) observe(st *replica.Status, now time.Duration) {
	height, ok := s.quorumHeight(st)
	if !ok || len(st.Open) > 0 || st.Fence > st.Height || height != st.Height {
		s.busyAt = now
	}
	if now-s.busyAt < restAfter {
		height += uint64(s.cfg.Pipeline)
	}
	if ok {
		s.reached = min(s.reached, height)
	}
}

// quorumHeight returns the lowest height that no member of some quorum is above. Members that
// have lost their data have no say, or with them t liars would be too many.
func (s *headStart) quorumHeight(st *replica.Status) (height uint64, ok bool) {
	var heights []uint64
	for k, p := range st.Peers {
		if p.Known && !st.Fenced.Has(k) {
			heights = append(heights, p.Height)
		}
	}
	if len(heights) < st.Group.Quorum() || st.Follows || st.Ended || st.Ahead.Len() >= st.Group.OneCorrect() { // the chain may go on with other members
		return 0, false
	}
	slices.Sort(heights)
	return max(heights[st.Group.Quorum()-1], st.Epoch.Since), true
}

// check refuses to make or store a new block at a height that the application claims.
func (s *headStart) check(g *store.Group, st *replica.Status) error {
	applied := s.cfg.AppHeight
	decided, ok := s.quorumHeight(st)
	for _, m := range g.Votes {
		if m.Slot.Lane == wire.LaneBatch && m.Kind == wire.Init {
			s.own[sentBatch{m.Slot.Number, m.Digest}] = true
		}
		// Had this member seen that block, it would have lost its votes for it, and be fenced.
		if h := m.Slot.Number; m.Slot.Lane == wire.LaneLog && ok && decided < h && h <= applied {
			return aheadError(applied, min(s.reached, h-1))
		}
	}
	if j := g.Jump; j != nil && s.reached < min(j.Height, applied) {
		return aheadError(applied, s.reached)
	}
	isNew := func(p chain.Part) bool { return p.Member == s.cfg.Group.Self && s.own[sentBatch{p.Number, p.Digest}] }
	for _, b := range g.Blocks {
		if s.reached < min(b.Height, applied) || b.Height <= applied && slices.ContainsFunc(b.Parts, isNew) {
			return aheadError(applied, min(s.reached, b.Height-1))
		}
	}
	return nil
}
