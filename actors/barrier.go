package actors

import (
	"context"

	"github.com/dbft/dbft/internal/node/replica"
)

// passage is the end of a round of barriers, which all its callers share.
type passage struct {
	done   chan struct{}
	height uint64 // set before done is closed
}

// Barrier returns the application's height, once that has all blocks that any correct member had
// committed before the call.
func (n *Node) Barrier(ctx context.Context) (uint64, error) {
	if gap := n.gap.Load(); gap != nil {
		return 0, *gap
	} else if err := ctx.Err(); err != nil {
		return 0, err
	}
	height, err := n.awaitPassage(ctx)
	if err != nil {
		return 0, err
	}
	if err := n.AwaitApplied(ctx, height); err != nil {
		return 0, err
	}
	applied, _ := n.feed.appliedTip()
	return applied, nil
}

func (n *Node) awaitPassage(ctx context.Context) (height uint64, err error) {
	reply, p := make(chan *passage, 1), new(passage)
	for n.tell(barrierWanted{reply: reply}); ; {
		select {
		case p = <-reply:
		case <-p.done:
			return p.height, nil
		case <-ctx.Done():
			return 0, ctx.Err()
		case <-n.ctx.Done():
			return 0, context.Cause(n.ctx)
		}
	}
}

func (h *hub) joinBarrier() *passage {
	round := h.replica.Barrier()
	if h.passages[round] == nil {
		h.passages[round] = &passage{done: make(chan struct{})}
	}
	return h.passages[round]
}

func (h *hub) passBarriers(passed replica.Passage) {
	for round, p := range h.passages {
		if round <= passed.Round {
			p.height = passed.Height
			close(p.done)
			delete(h.passages, round)
		}
	}
}
