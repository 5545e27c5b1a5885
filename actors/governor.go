package actors

import (
	"context"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
)

// governor keeps the member's approval equal to the change that its application wants. It compares
// states and queues nothing, so a crash, a snapshot or another change that comes first loses nothing.
// It runs on the application's goroutine, and never waits.
type governor struct {
	*Node
	// from is the height at the start. What the application wants before it, it has wanted before.
	from uint64

	asked   *replica.Approval
	asking  context.Context // ends when that is done, or abandoned
	abandon context.CancelFunc
	logged  chain.Change
}

func newGovernor(n *Node, stored uint64) *governor {
	return &governor{Node: n, from: max(stored, n.cfg.Applied)}
}

// follow acts on the application's state at a height. The channel says when to call it again, at the latest.
func (g *governor) follow(height uint64) (changed <-chan struct{}) {
	if g.cfg.Wanted == nil {
		return nil
	}
	known, changed := g.Membership()
	e := known.Newest
	if height < max(g.from, e.Since) || g.gap.Load() != nil {
		return changed
	}
	var ballot chain.Ballot
	if known.Ballot != nil && known.Trusted.Number == e.Number {
		ballot = *known.Ballot
	}
	seat, isMember := e.Seat(g.cfg.Link.Self)
	if !isMember || ballot.IsDecided() {
		return changed
	}
	switch wanted := g.wanted(e, height); {
	case g.asked == nil || g.asking.Err() != nil:
		if wanted != ballot.Approvals[seat] {
			g.ask(e.Number, wanted)
		}
	case g.asked.Epoch != e.Number || g.asked.Change != wanted:
		g.abandon()
		g.ask(e.Number, wanted)
	}
	return changed
}

// wanted is zero in place of a change that cannot follow an epoch.
func (g *governor) wanted(e *chain.Epoch, height uint64) (c chain.Change) {
	defer g.watchdog.apply.at(height).start().stop()
	var flaw error
	if g.callApp(func() error { c, flaw = g.cfg.Wanted(); return nil }, "asking for the wanted change at height", height) != nil || c == (chain.Change{}) {
		return chain.Change{}
	}
	if flaw == nil {
		flaw = e.Check(c)
	}
	if flaw == nil {
		return c
	}
	if c != g.logged && !e.HasMade(c) {
		g.cfg.Logger.Warn("the application wants a change of members that is not possible", "error", flaw)
	}
	g.logged = c
	return chain.Change{}
}

func (g *governor) ask(epoch uint32, c chain.Change) {
	asking, end := context.WithCancel(g.ctx)
	g.asking, g.abandon = asking, end
	g.asked = &replica.Approval{Epoch: epoch, Change: c, Abandoned: func() bool { return asking.Err() != nil }, Notify: end}
	g.Approve(g.asked)
}
