package replica

import (
	"maps"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/chain"
)

// Status describes a replica at one moment. Its height may be a little ahead of the store's.
type Status struct {
	// Epoch is the trusted one. Peers, instances and sets go by its seats, and Group has this member's.
	Epoch *chain.Epoch
	Group instance.Group
	// Follows means that the chain is in another epoch, Ended that it is at this one's last block,
	// and Removed that a later one does not have this member.
	Follows, Ended, Removed bool
	// Ahead are the peers in a later epoch.
	Ahead instance.Set

	Height uint64
	Head   chain.Hash
	// Txs counts the transactions in all the chain's batches, omitted repeats included.
	Txs uint64
	// Frontier is a height that some correct member has committed.
	Frontier uint64
	// Retired is the height up to which it keeps nothing but the blocks.
	Retired uint64
	// Fence is the height up to which a rejoining member does not vote.
	Fence uint64
	// DivergedAt is the lowest height at which the application is known to be wrong, or 0.
	DivergedAt uint64

	PoolTxs, PoolBytes int
	Linked             int // members that this one can talk to, itself included
	// Fenced and Hopeless are those of them that cannot vote: they rejoin, or are too far behind or in another epoch.
	Fenced, Hopeless  instance.Set
	CatchingUp        bool
	ApplicationBehind bool
	// Stalled is how long the next height has been open, if anyone needs it.
	Stalled time.Duration
	// Stuck means that this is far longer than heights take.
	Stuck bool
	// Conditions are the replica's [Replica.Alarms].
	Conditions map[alarm.Kind]string
	// Refusal is the latest, or nil.
	Refusal *Refusal
	// Transfer is nil unless a snapshot is being fetched.
	Transfer *Transfer

	Peers []PeerStatus
	Open  []HeightStatus
	// Slots, Broadcasts, Timers, Backlog and Wanted measure the state, which is bounded.
	Slots, Broadcasts, Timers, Backlog, Wanted int
}

// PeerStatus describes a member.
type PeerStatus struct {
	Up, Known bool
	// Absent means that this node does not wait for its proposals: it is excluded, or has no link.
	Absent bool
	Height uint64
	Faults map[instance.FaultKind]uint64
	Rift   Rift // or empty
	// WrongClock is how far its clock is ahead, or 0 unless that is surely wrong.
	WrongClock time.Duration
}

// HeightStatus describes an open height.
type HeightStatus struct {
	Height    uint64
	Heard     instance.Set // the peers that have voted
	Instances []InstanceStatus
}

// InstanceStatus describes the agreement on one member's proposal.
type InstanceStatus struct {
	Delivered bool
	Round     int // 0 until the binary consensus starts
	Decision  *instance.RoundBit
}

// Status describes the replica, and shares nothing with it that changes.
func (r *Replica) Status() Status {
	head, pool := r.history.head(), &r.sender.pool
	st := Status{
		Epoch: r.peers.epoch, Group: r.group, Follows: !r.votes && r.standby == nil, Ended: r.votes && r.chain.HasEnded(),
		Removed: r.chain.Epoch().HasRemoved(r.cfg.Group.Self), Ahead: r.peers.ahead(),
		Height: r.height(), Head: head.Hash, Txs: r.chain.Txs(), Frontier: r.peers.frontier, Retired: r.floor(), Fence: r.marks.Fence,
		PoolTxs: int(pool.tail - pool.head), PoolBytes: pool.bytesFrom(pool.head), Refusal: r.sender.lastRefusal(), Transfer: r.jump.transfer.status(),
		CatchingUp:        r.peers.frontier > r.height()+r.w || r.isFenced() || r.jump.isDue() || r.jump.stateFrom > 0 || !r.votes && r.standby == nil,
		DivergedAt:        r.states.divergedAt,
		Conditions:        r.Alarms(),
		ApplicationBehind: r.waitsForApplication() || r.application.applied+farBehind <= r.height(),
		Slots:             len(r.slots.byID), Timers: len(r.machines.timers), Backlog: r.machines.backlog, Wanted: len(r.catchUp.wanted),
	}
	for k, p := range r.peers.all {
		if k == r.group.Self {
			p.up, p.height, p.said.Fenced = true, r.height(), r.isFenced()
		} else if p.rift != "" {
			p.height = p.said.Height
		}
		known := k == r.group.Self || r.peers.linked.Has(k)
		votes := k == r.group.Self || r.peers.voters.Has(k) || r.clock.now < p.expectedUntil && p.rift == ""
		if known || votes {
			st.Linked++
		}
		st.Peers = append(st.Peers, PeerStatus{p.up, known, !votes || r.votes && head.Excluded.Has(k), p.height, maps.Clone(p.faults), p.rift, r.clocks.errorOf(k)})
		st.Broadcasts += len(r.streams.all[k].broadcasts)
		if p.said.Fenced {
			st.Fenced.Add(k)
		} else if known && (r.isHopeless(&p) || r.votes && !votes) {
			st.Hopeless.Add(k)
		}
	}
	for s := range r.heights(r.height()) {
		h := s.id.Number
		if !s.open {
			continue
		}
		if h == r.height()+1 {
			st.Stalled = r.stalledFor(s)
			st.Stuck = r.isStuckFor(st.Stalled)
		}
		open := HeightStatus{Height: h, Heard: s.heard}
		for k := range s.instances {
			m := &s.instances[k]
			open.Instances = append(open.Instances, InstanceStatus{m.delivery != nil, m.round, m.decision})
		}
		st.Open = append(st.Open, open)
	}
	return st
}
