package replica

import (
	"maps"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
)

// Status describes a replica at one moment. Its height may be a little ahead of the store's.
type Status struct {
	Height uint64
	Head   chain.Hash
	// Txs counts the transactions in all the chain's batches, omitted repeats included.
	Txs uint64
	// Frontier is a height that some correct member has committed.
	Frontier uint64
	// Fence is the height up to which a rejoining member does not vote.
	Fence uint64

	PoolTxs, PoolBytes int
	Linked             int // members that this one can talk to, itself included
	CatchingUp         bool
	ApplicationBehind  bool
	// Stalled is how long the next height has been open.
	Stalled time.Duration

	Peers []PeerStatus
	Open  []HeightStatus
	// Slots, Timers, Backlog and Wanted measure the state, which is bounded.
	Slots, Timers, Backlog, Wanted int
}

// PeerStatus describes a member.
type PeerStatus struct {
	Up, Known, Absent, Starving bool
	Height                      uint64
	Faults                      map[instance.FaultKind]uint64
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
	st := Status{
		Height: r.height(), Head: r.log.chain.Head(), Frontier: r.log.frontier, Fence: r.marks.Fence,
		PoolTxs: int(r.pool.tail - r.pool.head), PoolBytes: r.pool.bytesFrom(r.pool.head),
		Linked:            r.linked(),
		CatchingUp:        r.log.frontier > r.height()+r.w || r.marks.Fence > r.height(),
		ApplicationBehind: r.applicationBehind(),
		Slots:             len(r.slots), Timers: len(r.timers), Backlog: r.backlog, Wanted: len(r.catchUp.wanted),
	}
	for k := range r.peers {
		p := &r.peers[k]
		st.Txs += r.log.chain.Next(k)
		st.Peers = append(st.Peers, PeerStatus{p.up, p.known, r.isAbsent(k), p.starving, p.height, maps.Clone(p.faults)})
	}
	self := &st.Peers[r.group.Self]
	self.Up, self.Known, self.Starving, self.Height = true, true, r.pool.starving, r.height()

	for h := r.height() + 1; h <= r.height()+r.w; h++ {
		s := r.slots[logSlot(h)]
		if s == nil || !s.open {
			continue
		}
		if h == r.height()+1 {
			st.Stalled = r.now - max(s.openedAt, r.log.committedAt)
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
