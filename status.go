package dbft

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/dbft/dbft/actors"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/wire"
)

// Status describes a node at one moment.
type Status struct {
	// Self is this member's number.
	Self int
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
	// links to are n−t that can vote, and no height has been stuck for long.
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
	// Members describes every member, this one too. It is empty once the node has stopped.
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
	Address string
	Linked  bool
	// Problem says why the member is not linked, if that is known: a handshake was refused, calls
	// fail, the last session ended, or it is on another chain.
	Problem string
	// Height is what the member says it has committed.
	Height uint64
	// Absent means that the node does not wait for this member's proposals: it has no link,
	// or the chain has excluded it for holding heights up. Its transactions still commit.
	Absent bool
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
	// Instances has one entry for each member's proposal.
	Instances []InstanceStatus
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
		Self: n.self, Height: raw.Height, BlockHash: Hash(raw.Head), Txs: raw.Txs,
		Applied: raw.Applied, DivergedAt: raw.DivergedAt, FirstHeight: raw.First, SnapshotHeight: raw.Snapshot, Transfer: (*Transfer)(raw.Transfer),
		PoolTxs: raw.PoolTxs, PoolBytes: raw.PoolBytes, CatchingUp: raw.CatchingUp, Panics: raw.Panics,
	}
	group := raw.Group
	st.Ready = voters(&raw) >= group.Quorum() && !raw.CatchingUp && !raw.Stuck && raw.Restoring == 0
	st.Waiting, st.Refused = waitingFor(&raw, group), describeRefusal(&raw)
	for _, kind := range slices.Backward(alarm.Kinds()) {
		if text := cmp.Or(raw.Conditions[kind], raw.Alarms[kind]); text != "" {
			st.Alarms = slices.Insert(st.Alarms, 0, Alarm{string(kind), text})
			if (kind.Halts() || kind == alarm.DamagedBlocks && raw.AwaitsRepair) && len(raw.Peers) > 0 {
				st.Ready, st.Waiting = false, text
			}
		}
	}
	for k, p := range raw.Peers {
		m := MemberStatus{
			Address: n.cfg.addressOf(raw.Epoch.Members[k]), Linked: p.Up, Height: p.Height, Absent: p.Absent, WrongClock: p.WrongClock,
			Faults: make(map[string]uint64), Link: raw.Links[k],
		}
		if !p.Up {
			m.Problem = raw.Problems[k]
		} else if p.Rift != "" {
			m.Linked, m.Problem = false, "on another chain: it "+string(p.Rift)
		}
		for kind, count := range p.Faults {
			m.Faults[string(kind)] = count
		}
		st.Members = append(st.Members, m)
	}
	for _, h := range raw.Open {
		open := HeightStatus{Height: h.Height}
		for _, i := range h.Instances {
			decided := i.Decision != nil
			open.Instances = append(open.Instances, InstanceStatus{i.Delivered, i.Round, decided, decided && i.Decision.Bit == 1})
		}
		st.Open = append(st.Open, open)
	}
	return st
}

func voters(st *actors.Status) int { return st.Linked - st.Fenced.Len() - st.Hopeless.Len() }

// stalledAfter is how long a height may take before Status says whom it waits for.
const stalledAfter = 2 * time.Second

func waitingFor(st *actors.Status, g instance.Group) string {
	switch {
	case len(st.Peers) == 0:
		return "the node has stopped"
	case st.Linked < g.Quorum():
		return fmt.Sprintf("no quorum: %d of the %d members are needed and %d are in touch; %s", g.Quorum(), g.N, st.Linked, describeMissing(st, g))
	case st.Refusal != nil && !st.Refusal.Final:
		return describeRefusal(st)
	case st.Transfer != nil:
		return fmt.Sprintf("fetching the snapshot of height %d: %d of %d bytes", st.Transfer.Height, st.Transfer.Received, st.Transfer.Size)
	case st.Restoring > 0:
		return fmt.Sprintf("restoring the application from the snapshot of height %d", st.Restoring)
	case st.ApplicationBehind:
		return "waiting for this node's application to apply its blocks"
	case voters(st) < g.Quorum():
		return describeVoters(st, g)
	case st.Fence > st.Height:
		return fmt.Sprintf("rejoining: at height %d, and not voting until it is past all heights where it may have voted", st.Height)
	case st.CatchingUp:
		return fmt.Sprintf("catching up: at height %d of %d", st.Height, st.Frontier)
	case st.Stalled < stalledAfter:
		return ""
	}
	next := st.Open[0]
	stalled := fmt.Sprintf("height %d has been open for %v", next.Height, st.Stalled.Round(time.Second))
	if next.Heard.Len()+1 < g.Quorum() {
		return stalled + "; waiting for votes from " + listMembers(st, func(k int) bool { return k != g.Self && !next.Heard.Has(k) })
	}
	return stalled + "; waiting for agreement on the proposals of " + listMembers(st, func(k int) bool {
		i := next.Instances[k]
		return i.Decision == nil || i.Decision.Bit == 1 && !i.Delivered
	})
}

func describeVoters(st *actors.Status, g instance.Group) string {
	text := fmt.Sprintf("no quorum: %d of the %d members are needed and %d can vote", g.Quorum(), g.N, voters(st))
	if st.Fenced.Len() > 0 {
		text += "; still rejoining: " + replica.ListMembers(st.Epoch, st.Fenced)
	}
	if st.Hopeless.Len() > 0 {
		text += "; far behind: " + replica.ListMembers(st.Epoch, st.Hopeless)
	}
	if st.Linked < g.N {
		text += "; " + describeMissing(st, g)
	}
	return text
}

func describeMissing(st *actors.Status, g instance.Group) string {
	text := "waiting for " + listMembers(st, func(k int) bool { return !st.Peers[k].Known })
	if k := slices.IndexFunc(st.Peers, func(p replica.PeerStatus) bool { return p.Rift != "" }); k >= 0 {
		text += fmt.Sprintf("; member %d is on another chain: it %s", k, st.Peers[k].Rift)
	}
	return text
}

func describeRefusal(st *actors.Status) string {
	r := st.Refusal
	if r == nil {
		return ""
	}
	outcome := "waiting for the chain to rule it out"
	if r.Final {
		outcome = "its submissions have failed"
	}
	return fmt.Sprintf("this node's batch %d, of %d transactions, was refused by %s, whose Valid differs from this node's; %s",
		r.Number, r.Txs, listMembers(st, r.By.Has), outcome)
}

func listMembers(st *actors.Status, include func(int) bool) string {
	var members instance.Set
	for k := range st.Group.N {
		if include(k) {
			members.Add(k)
		}
	}
	return replica.ListMembers(st.Epoch, members)
}
