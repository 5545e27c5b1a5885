package dbft

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/dbft/dbft/internal/node/replica"
)

// Membership is what a node knows of the members.
type Membership struct {
	// Epoch is the current one. It is also the Config.Invitation for its members.
	Epoch Epoch
	// Pending lists the changes that members have approved in it.
	Pending []PendingChange
	// Made lists the changes that have taken effect, as far as the node's chain has come. Made[e] has ended epoch e.
	Made []Change
}

// PendingChange is a change with its approvals.
type PendingChange struct {
	Change Change
	// Approvers are members' numbers, in ascending order.
	Approvers []int
	// Decided means that they are enough: the change will take effect, and no other in this epoch.
	Decided bool
}

// Membership describes the members, as far as this node has caught up.
func (n *Node) Membership() Membership {
	known, _ := n.engine.Membership()
	m := Membership{Epoch: n.cfg.describe(known.Trusted), Made: make([]Change, known.Newest.Number)}
	for e := known.Newest; e.Before != nil; e = e.Before {
		m.Made[e.Before.Number] = changeOf(e.Change)
	}
	if known.Newest.HasRemoved(n.self) { // it never enters that epoch, but may invite its successor there
		m.Epoch = n.cfg.describe(known.Newest)
		return m
	} else if known.Ballot == nil {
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
	if err := cmp.Or(c.Check(), n.mayApprove(ctx)); err != nil {
		return err
	}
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
// It waits for that epoch to begin. It fails with ErrOvertaken if another change ends it, and with
// ErrBadChange if the change is malformed or does not fit the members. An App that is to approve is a [Governor].
func (n *Node) ApproveIn(ctx context.Context, epoch uint64, c Change) error {
	if err := c.Check(); err != nil {
		return err
	}
	return n.approve(ctx, epoch, c)
}

// Withdraw takes back this member's approval, if it has one. It fails with ErrOvertaken if that comes too late.
func (n *Node) Withdraw(ctx context.Context) error {
	known, _ := n.engine.Membership()
	return n.approve(ctx, uint64(known.Trusted.Number), Change{})
}

func (n *Node) mayApprove(ctx context.Context) error {
	if _, ok := n.cfg.App.(Governor); ok {
		return fmt.Errorf("%w: this node approves only what its application wants, which is a Governor", ErrBadChange)
	}
	return ctx.Err()
}

func (n *Node) approve(ctx context.Context, epoch uint64, c Change) error {
	if err := n.mayApprove(ctx); err != nil {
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
