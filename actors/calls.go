package actors

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/wire"
)

// Submit puts a submission into the pool, waiting for room if it must. Its Notify
// is called, on the application's goroutine, once the blocks that commit it or rule it
// out are applied.
func (n *Node) Submit(ctx context.Context, s *replica.Submission, weight int) error {
	if n.ctx.Err() != nil {
		return context.Cause(n.ctx)
	}
	if gap := n.gap.Load(); gap != nil {
		return *gap
	}
	if !n.pool.TryAcquire(int64(weight)) {
		if err := n.awaitRoom(ctx, weight); err != nil {
			return err
		}
	}
	notify := s.Notify
	s.Notify = func() {
		n.pool.Release(int64(weight))
		notify()
	}
	n.tell(submitted{Submission: s})
	return nil
}

func (n *Node) awaitRoom(ctx context.Context, weight int) error {
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(n.ctx, cancel)()
	switch err := n.pool.Acquire(waiting, int64(weight)); {
	case err == nil:
		return nil
	case n.ctx.Err() != nil:
		return context.Cause(n.ctx)
	default:
		return fmt.Errorf("%w: its pool of %d bytes is full: %w", replica.ErrBusy, n.cfg.PoolSize, ctx.Err())
	}
}

// Request takes part in a slot. Until ctx ends, or reply returns false, reply gets
// the results. It runs on the hub, and must not block.
func (n *Node) Request(ctx context.Context, q replica.Request, reply func(replica.Result) (more bool)) {
	if n.ctx.Err() == nil {
		n.tell(&requested{Request: q, ctx: ctx, reply: reply})
	}
}

// Status describes a node at one moment.
type Status struct {
	replica.Status
	// Newest is the epoch of the next block to be stored, and Ballot is Epoch's, or blank.
	Newest *chain.Epoch
	Ballot chain.Ballot
	// Applied is the application's height, and First the lowest that the store keeps.
	Applied, First uint64
	// Snapshot is the height of the newest on the shelf, and Restoring that of one which the application is reading.
	Snapshot, Restoring uint64
	Links               []wire.Stats
	// Problems has, for each member without a link, why, if that is known.
	Problems []string
	// LongGone are those that have had none for so long that they may have left.
	LongGone instance.Set
	Alarms   map[alarm.Kind]string
	Panics   uint64
	// AwaitsRepair means that damaged blocks hold up the votes or the application.
	AwaitsRepair bool
}

// Status describes the node. Its Height and Head are the store's. A node that
// has stopped reports those alone.
func (n *Node) Status() Status {
	st := Status{Status: n.replicaStatus()}
	if n.watchdog.write.age() > 0 {
		st.Stalled = 0 // no vote leaves during a write, so the peers are not what it waits for
	}
	st.Height, st.Head, _ = n.feed.tip()
	known, _ := n.Membership()
	if st.Newest = known.Newest; known.Ballot != nil && known.Trusted.Number == st.Epoch.Number {
		st.Ballot = *known.Ballot
	}
	if st.Height < n.cfg.Applied && len(st.Peers) > 0 {
		st.CatchingUp, st.Frontier = true, max(st.Frontier, n.cfg.Applied)
	}
	st.Applied, _ = n.feed.appliedTip()
	st.First, st.Restoring = n.cfg.Store.First(), n.snapshots.restoring.Load()
	for _, held := range n.cfg.Store.Shelf().List() {
		st.Snapshot = held.Height
	}
	st.AwaitsRepair = n.repairs.holdUp()
	st.Links, st.Problems = make([]wire.Stats, len(st.Peers)), make([]string, len(st.Peers))
	for k := range st.Peers {
		if peer := st.Epoch.Members[k].Number; k != st.Group.Self {
			callback.Guard("the Network's Stats", func() { st.Links[k] = n.endpoint.Stats(peer) }, n.crashed)
			p := n.links.problemWith(peer)
			if st.Problems[k] = p.String(); !st.Peers[k].Up && time.Since(p.since) >= goneAfter {
				st.LongGone.Add(k)
			}
		}
	}
	st.Alarms, st.Panics = n.alarms.all(), n.panics.Load()
	return st
}

// replicaStatus asks the hub. The answer is empty if the node has stopped, and knows
// nothing of the members if a Send is stuck, since that may be on the hub.
func (n *Node) replicaStatus() replica.Status {
	reply := make(chan replica.Status, 1)
	ask := sync.OnceFunc(func() { n.tell(statusWanted{reply: reply}) })
	for n.ctx.Err() == nil {
		if n.watchdog.send.age() > stuckAfter {
			st := n.blankStatus()
			st.Peers = make([]replica.PeerStatus, st.Group.N)
			return st
		}
		ask()
		select {
		case st := <-reply:
			return st
		case <-time.After(watchInterval):
		case <-n.ctx.Done():
		}
	}
	return n.blankStatus()
}

func (n *Node) blankStatus() replica.Status {
	m, _ := n.Membership()
	self, _ := m.Trusted.Seat(n.cfg.Link.Self)
	return replica.Status{Epoch: m.Trusted, Group: instance.Group{N: len(m.Trusted.Members), Self: self}}
}
