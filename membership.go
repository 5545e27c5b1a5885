package dbft

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
)

// Change adds a member, removes one, or both at once, which replaces a member or rotates its key.
// It takes effect once n−t members have approved the very same value.
type Change struct {
	// Add, unless zero, is the newcomer, and Name is for its display. No key is ever used twice.
	Add  Member
	Name string
	// Remove, unless zero, is the key of the member that leaves.
	Remove PublicKey
}

// Membership is what a node knows of the members.
type Membership struct {
	// Epoch is the current one. It is also the Config.Invitation for its members.
	Epoch Epoch
	// Pending lists the changes that members have approved in it.
	Pending []PendingChange
}

// PendingChange is a change with its approvals.
type PendingChange struct {
	Change Change
	// Approvers are members' numbers, in ascending order.
	Approvers []int
	// Decided means that they are enough: the change will take effect, and no other in this epoch.
	Decided bool
}

func (c Change) internal() chain.Change {
	return chain.Change{Add: chain.Key(c.Add.Key), Address: c.Add.Address, Name: c.Name, Remove: chain.Key(c.Remove)}
}

func changeOf(c chain.Change) Change {
	return Change{Member{Address: c.Address, Key: PublicKey(c.Add)}, c.Name, PublicKey(c.Remove)}
}

// Membership describes the members, as far as this node has caught up.
func (n *Node) Membership() Membership {
	known, _ := n.engine.Membership()
	m := Membership{Epoch: n.cfg.describe(known.Trusted)}
	if known.Ballot == nil {
		return m
	}
	for _, seat := range slices.Sorted(maps.Keys(known.Ballot.Approvals)) {
		approved := known.Ballot.Approvals[seat]
		i := slices.IndexFunc(m.Pending, func(p PendingChange) bool { return p.Change == changeOf(approved) })
		if i < 0 {
			i, m.Pending = len(m.Pending), append(m.Pending, PendingChange{Change: changeOf(approved), Decided: approved == known.Ballot.Decided})
		}
		m.Pending[i].Approvers = append(m.Pending[i].Approvers, known.Trusted.Members[seat].Number)
	}
	return m
}

// WaitEpoch returns the current epoch, once that has a number or a higher one.
func (n *Node) WaitEpoch(ctx context.Context, number uint64) (Epoch, error) {
	for {
		known, changed := n.engine.Membership()
		if uint64(known.Trusted.Number) >= number {
			return n.cfg.describe(known.Trusted), nil
		}
		if _, err := await(ctx, n, changed); err != nil {
			return Epoch{}, n.explain(err, fmt.Sprint("epoch ", number))
		}
	}
}

// Approve is [Node.ApproveIn] for the cluster's current epoch or, if another change is decided already, for the next.
func (n *Node) Approve(ctx context.Context, c Change) error {
	known, _ := n.engine.Membership()
	if !known.Newest.HasMade(c.internal()) {
		if err := n.engine.AwaitLatest(ctx); err != nil {
			return n.explain(err, "the latest members")
		}
		known, _ = n.engine.Membership()
	}
	epoch := uint64(known.Trusted.Number)
	if known.Ballot != nil && known.Ballot.IsDecided() {
		epoch++
	}
	return n.ApproveIn(ctx, epoch, c)
}

// ApproveIn approves a change to the members of an epoch, and returns once that is committed, or the
// change is decided or made. It takes the place of this member's last approval. If the context ends
// first, it may commit all the same.
//
// It fails with ErrOvertaken if another change ends that epoch, and waits for a later one to begin.
// So an App that passes a block's Epoch approves nothing anew when it applies old blocks.
func (n *Node) ApproveIn(ctx context.Context, epoch uint64, c Change) error {
	if c == (Change{}) {
		return fmt.Errorf("%w: it neither adds a member nor removes one", ErrBadChange)
	}
	return n.approve(ctx, epoch, c)
}

// Withdraw takes back this member's approval, if it has one. It fails with ErrOvertaken if that comes too late.
func (n *Node) Withdraw(ctx context.Context) error {
	known, _ := n.engine.Membership()
	return n.approve(ctx, uint64(known.Trusted.Number), Change{})
}

func (n *Node) approve(ctx context.Context, epoch uint64, c Change) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	done := make(chan struct{})
	a := &replica.Approval{
		Epoch: uint32(min(epoch, math.MaxUint32)), Change: c.internal(),
		Abandoned: func() bool { return ctx.Err() != nil }, Notify: func() { close(done) },
	}
	n.engine.Approve(a)
	if _, err := await(ctx, n, done); err != nil {
		return n.explain(err, "the approval to commit")
	}
	return a.Err
}
