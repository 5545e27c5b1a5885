package dbft

import (
	"cmp"
	"slices"
	"time"

	"github.com/dbft/dbft/actors"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/wire"
)

// Status describes a node at one moment.
type Status struct {
	// Self is this member's number.
	Self int
	// Epoch is the number of the one whose members the node links with: see [Node.Membership].
	Epoch uint64
	// Height and BlockHash are those of the last committed block. At height 0 the
	// hash is the cluster's identity.
	Height    uint64
	BlockHash Hash
	// Applied is the height up to which the App has applied the blocks. Without one it follows Height.
	Applied uint64
	// DivergedAt is the first height at which the App's state was found to differ, or 0: see [ErrDiverged].
	DivergedAt uint64
	// FirstHeight is that of the oldest block that the node keeps, and 1 until it prunes.
	FirstHeight uint64
	// SnapshotHeight is that of the newest snapshot that the node holds, or 0.
	SnapshotHeight uint64
	// Transfer is nil unless the node is fetching a snapshot.
	Transfer *Transfer
	// Txs counts the transactions since the first block, keyed retries included.
	Txs uint64
	// PoolTxs and PoolBytes count what this node has accepted and not yet committed.
	PoolTxs, PoolBytes int

	// Ready means that a transaction could commit through the node: it and the members that it has
	// links to are n−t that can vote, no height has been stuck for long, and its removal is not decided.
	Ready      bool
	CatchingUp bool
	// Waiting says in words what holds the node up. It is empty if nothing does.
	Waiting string

	// Alarms lists the conditions that need an operator. The first that holds the node up is also in Waiting.
	Alarms []Alarm
	// Panics counts the panics of callbacks that the node has survived since it started.
	Panics uint64

	// Refused describes the last batch of this node's that the others found invalid, if any.
	Refused string
	// Members describes every member, this one too, at the index of its number. So it keeps an
	// entry for each former member, marked as Removed. It is empty once the node has stopped.
	Members []MemberStatus
	// Open lists the heights that are being agreed on.
	Open []HeightStatus
}

// Transfer describes the fetch of a snapshot.
type Transfer struct {
	Height uint64
	// Received of Size bytes are here. Size grows as the parts of the snapshot become known.
	Received, Size uint64
}

// Alarm is a condition that needs an operator.
type Alarm struct {
	// Kind names it for programs, such as "disk-stuck". docs/operations.md lists them all.
	Kind string
	// Text says what is wrong, and the way out.
	Text string
}

// MemberStatus is what a node knows of a member.
type MemberStatus struct {
	// Removed marks a former member, whose other fields are zero.
	Removed bool

	Address string
	Key     PublicKey
	// Name is the one with which it was added. A founder has none.
	Name   string
	Linked bool
	// Problem says why the member is not linked, if that is known: a handshake was refused, calls
	// fail, the last session ended, or it is on another chain.
	Problem string
	// Height is what the member says it has committed.
	Height uint64
	// Absent means that the node does not wait for this member's proposals: it has no link,
	// or the chain has excluded it for holding heights up. Its transactions still commit.
	Absent bool
	// Rejoining means that the member says it has lost its data, and does not vote yet.
	Rejoining bool
	// WrongClock is 0 unless the member's clock is surely more than 2 s off from half the members'.
	// Then it is how far the clock is ahead or, if negative, behind.
	WrongClock time.Duration
	// Faults counts the member's misbehaviour by kind, since this node started. A
	// correct member on a slow link can be counted as "not-reading".
	Faults map[string]uint64
	// Link has the round trip and the traffic.
	Link wire.Stats
}

// HeightStatus describes an open height.
type HeightStatus struct {
	Height uint64
	// Instances has one entry for each current member's proposal, and Proposers has those
	// members' numbers, ascending. Until a member is removed, Proposers[i] is i.
	Instances []InstanceStatus
	Proposers []int
}

// InstanceStatus describes the agreement on one member's proposal.
type InstanceStatus struct {
	// Delivered means that the proposal has arrived by reliable broadcast.
	Delivered bool
	// Round is that of the binary consensus, or 0 before it starts.
	Round int
	// Accepted is the decision, if Decided.
	Decided, Accepted bool
}

// Status describes the node as it is now.
func (n *Node) Status() Status {
	raw := n.engine.Status()
	st := Status{
		Self: n.self, Epoch: uint64(raw.Epoch.Number), Height: raw.Height, BlockHash: Hash(raw.Head), Txs: raw.Txs,
		Applied: raw.Applied, DivergedAt: raw.DivergedAt, FirstHeight: raw.First, SnapshotHeight: raw.Snapshot, Transfer: (*Transfer)(raw.Transfer),
		PoolTxs: raw.PoolTxs, PoolBytes: raw.PoolBytes, CatchingUp: raw.CatchingUp, Panics: raw.Panics,
	}
	st.Ready, st.Waiting, st.Refused = canCommit(&raw), waitingFor(&raw), describeRefusal(&raw)
	for _, kind := range slices.Backward(alarm.Kinds()) {
		if text := cmp.Or(raw.Conditions[kind], raw.Alarms[kind]); text != "" {
			st.Alarms = slices.Insert(st.Alarms, 0, Alarm{string(kind), text})
			if (kind.Halts() || kind == alarm.DamagedBlocks && raw.AwaitsRepair) && len(raw.Peers) > 0 {
				st.Ready, st.Waiting = false, text
			}
		}
	}
	if len(raw.Peers) > 0 {
		st.Members = n.cfg.describeMembers(&raw)
	}
	for _, h := range raw.Open {
		open := HeightStatus{Height: h.Height}
		for seat, i := range h.Instances {
			decided := i.Decision != nil
			open.Instances = append(open.Instances, InstanceStatus{i.Delivered, i.Round, decided, decided && i.Decision.Bit == 1})
			open.Proposers = append(open.Proposers, raw.Epoch.Members[seat].Number)
		}
		st.Open = append(st.Open, open)
	}
	return st
}

// describeMembers has an entry for each number that the node knows of.
func (c *Config) describeMembers(raw *actors.Status) []MemberStatus {
	numbered := 0
	for _, known := range []*chain.Epoch{raw.Epoch, raw.Newest} {
		for e := range known.Lineage() {
			numbered = max(numbered, e.Members[len(e.Members)-1].Number+1)
		}
	}
	members := slices.Repeat([]MemberStatus{{Removed: true}}, numbered)
	named := func(m chain.Member) MemberStatus {
		return MemberStatus{Address: c.addressOf(m), Key: PublicKey(m.Key), Name: m.Name, Faults: make(map[string]uint64)}
	}
	if raw.Newest.Number > raw.Epoch.Number {
		for _, later := range raw.Newest.Members {
			m := named(later)
			m.Absent, m.Problem = true, "it has joined after the epoch that this node is in"
			members[later.Number] = m
		}
	}
	for seat, p := range raw.Peers {
		m := named(raw.Epoch.Members[seat])
		m.Linked, m.Height, m.Absent, m.WrongClock, m.Link = p.Up, p.Height, p.Absent, p.WrongClock, raw.Links[seat]
		m.Rejoining = p.Up && raw.Fenced.Has(seat)
		if !p.Up {
			m.Problem = raw.Problems[seat]
		} else if p.Rift != "" {
			m.Linked, m.Problem = false, "on another chain: it "+string(p.Rift)
		}
		for kind, count := range p.Faults {
			m.Faults[string(kind)] = count
		}
		members[raw.Epoch.Members[seat].Number] = m
	}
	return members
}
