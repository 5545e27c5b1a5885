package replica

import (
	"cmp"
	"slices"
	"time"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
)

// This file keeps and makes the snapshots that peers have pinned.

// pin is a peer's. It outlives the session, so that a transfer can go on after a restart.
type pin struct {
	height uint64
	seenAt uint64 // the chain's bytes when the peer was last linked
	// madeFor is the last height for which this node has tried to make it a snapshot, and madeAt when it may again.
	madeFor uint64
	madeAt  time.Duration
	made    int // of the application's state
}

func (kp *keeper) isPinned(h *snapshot.Held) bool {
	return kp.bytes <= h.Bytes+kp.pinnedBytes(h) && slices.ContainsFunc(kp.pins, func(p pin) bool { return p.height == h.Height })
}

// pinnedBytes is how far the chain may grow beyond a snapshot that is being fetched. On a link
// that outruns the chain, it grows by less than the snapshot's size during the transfer.
func (kp *keeper) pinnedBytes(h *snapshot.Held) uint64 {
	return cmp.Or(kp.cfg.Retain, 8*min(kp.wanted.Spacing, 1<<40))/4*5 + 4*h.Size
}

// takeFor takes a snapshot that a peer has pinned at the end of a chain that stands still, perhaps for
// want of its votes. That may be costly and the peer a liar, so the pause grows.
func (kp *keeper) takeFor(p *pin, committedAt time.Duration) {
	if p.height == kp.height() && kp.clock.due(committedAt+stillAfter) {
		kp.wanted.Now = p.height
		p.madeFor, p.madeAt, p.made = p.height, kp.clock.now+doubled(keeperPatience, p.made, rejoinInterval), p.made+1
	}
}

// makeFor makes the snapshot that a peer has pinned, if the log's state at that height is still in
// memory. Members that drop at will have no other, and may be too few to vouch for it alone.
func (kp *keeper) makeFor(p *pin, state *chain.State) {
	height := p.height
	if p.madeFor, p.madeAt = height, kp.clock.now+fetchPatience/2; kp.isDurable() {
		p.madeAt = kp.clock.now + keeperPatience
	}
	var log *chain.Snapshot
	if height == state.Height() {
		log = state.Snapshot()
	} else if i := slices.IndexFunc(kp.recent, func(s *chain.Snapshot) bool { return s.Height() == height }); i >= 0 {
		log = kp.recent[i]
	}
	kp.plan(func(shelf *snapshot.Shelf, blocks Blocks) error {
		if log == nil {
			if b, _ := blocks.Block(height); b != nil {
				log = b.Snapshot
			}
		}
		if log != nil && !slices.ContainsFunc(shelf.List(), func(h snapshot.Held) bool { return h.Height == height }) {
			_ = shelf.Take(log, nil) // without it, the peer asks for a later one
		}
		return nil
	}, nil)
}
