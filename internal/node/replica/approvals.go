package replica

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dbft/dbft/internal/node/chain"
)

// Errors about the members.
var (
	ErrBadChange       = errors.New("the change is not possible")
	ErrOvertaken       = errors.New("the members have decided on a change meanwhile")
	ErrOtherInvitation = errors.New("does not fit the chain")
)

// Approval asks to make a change this member's one approval in an epoch, or with the zero Change to withdraw that.
type Approval struct {
	Epoch  uint32
	Change chain.Change
	// Abandoned, unless nil, reports whether the caller has stopped waiting.
	Abandoned func() bool
	// Err is set, or stays nil, by the time that a [Commit] has it among its Approvals.
	Err error
	// Notify is the driver's to set and to call.
	Notify func()
}

// approvals puts this member's items into its stream, one batch at a time, until the chain has them.
type approvals struct {
	waiting []*Approval
	// sent is the one that was broadcast last, in this epoch. Until one of its own has
	// committed, an approval could be undone by a batch from before a restart.
	sent    *Approval
	pending *uint64 // the number of the last batch with items
}

// Approve starts on an approval. It is done once the chain has it, or the change is decided. One for
// a later epoch waits for that.
func (r *Replica) Approve(a *Approval) {
	as := &r.approvals
	if len(as.waiting) < maxApprovals {
		as.waiting = append(as.waiting, a)
		return
	}
	a.Err = fmt.Errorf("%w: %d approvals are under way", ErrBusy, maxApprovals)
	r.commit.Approvals = append(r.commit.Approvals, a)
}

// settleApprovals ends those whose outcome the chain shows.
func (r *Replica) settleApprovals() {
	as := &r.approvals
	if as.pending != nil && r.streams.next(r.group.Self) > *as.pending {
		as.pending = nil
	}
	as.waiting = slices.DeleteFunc(as.waiting, func(a *Approval) (isDone bool) {
		if isDone, a.Err = r.outcomeOf(a); isDone {
			r.commit.Approvals = append(r.commit.Approvals, a)
		}
		return isDone || a.Abandoned != nil && a.Abandoned()
	})
}

func (r *Replica) outcomeOf(a *Approval) (isDone bool, err error) {
	e, v, withdraws := r.chain.Epoch(), r.chain.Ballot(), a.Change == chain.Change{}
	switch own := v.Approvals[r.group.Self]; {
	case !withdraws && r.isAgreed(a):
		return true, nil
	case e.HasRemoved(r.cfg.Group.Self):
		return true, ErrRemoved
	case a.Epoch < e.Number:
		return true, fmt.Errorf("%w, which has ended epoch %d", ErrOvertaken, a.Epoch)
	case !r.votes || a.Epoch > r.peers.epoch.Number:
		return false, nil
	case v.IsDecided() && withdraws && own != v.Decided:
		return true, nil
	case v.IsDecided():
		return true, fmt.Errorf("%w, which ends epoch %d", ErrOvertaken, a.Epoch)
	case !withdraws && e.Check(a.Change) != nil:
		return true, fmt.Errorf("%w: %w", ErrBadChange, e.Check(a.Change))
	default:
		return r.approvals.sent == a && r.approvals.pending == nil && own == a.Change, nil
	}
}

// isAgreed reports whether an approval needs no vote. A chain that is short of its epoch cannot tell: a
// member that it has added may have left by then.
func (r *Replica) isAgreed(a *Approval) bool {
	e := r.chain.Epoch()
	return e.Number >= a.Epoch && e.HasMade(a.Change) || e.HasMadeSince(a.Epoch, a.Change) ||
		r.chain.Seats().Number+1 >= a.Epoch && r.chain.Ballot().Decided == a.Change
}

// nextItems returns what this member has yet to broadcast, and the approval that this is for, if any.
func (r *Replica) nextItems() (items chain.Items, a *Approval) {
	v := r.chain.Ballot()
	if r.approvals.pending != nil || v.End != 0 {
		return items, nil
	}
	if v.IsDecided() {
		report := r.agreements.nextReport(v)
		if last, ok := v.Reports[r.group.Self]; !ok || report != last {
			items.Report = &report
		}
	} else if i := slices.IndexFunc(r.approvals.waiting, func(a *Approval) bool { return a.Epoch == r.peers.epoch.Number }); i >= 0 {
		a = r.approvals.waiting[i]
		items.Approval = &a.Change
	}
	return items, a
}
