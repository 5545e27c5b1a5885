package control

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

const (
	// linkWait is how long members may take to link up, before they count as not live.
	linkWait = 8 * time.Second
	// answerWait is how long one with a link is waited for, although the others are enough.
	answerWait = 2 * time.Second
)

// Plan finds out what a request comes to, in the latest epoch. Unless it is forced,
// it gives a plan with too few live members a while to get better.
func (o *Operator) Plan(ctx context.Context, r Request, isForced bool) (Plan, error) {
	began := time.Now()
	first, err := o.ask(ctx, knownPath, approval{})
	if plan := r.plan(&first.Membership); err != nil || plan.IsDone {
		return plan, err
	}
	for epoch := first.Epoch; ; {
		v, err := o.ask(ctx, latestPath, approval{})
		if err != nil {
			return Plan{}, err
		} else if v.Epoch != epoch {
			epoch, began = v.Epoch, time.Now()
		}
		hasSilent := v.discountSilent(&first)
		switch plan, waited := r.plan(&v.Membership), time.Since(began); {
		case plan.IsDone:
			return plan, nil
		case v.Removed:
			return o.afterRemoval(r, &v)
		case v.isChanging() || !v.IsLatest && (v.CatchingUp || waited < linkWait):
			o.awaitLatest(ctx, &v)
		case plan.mistake != nil:
			return plan, fmt.Errorf("%w: %w", dbft.ErrBadChange, plan.mistake)
		case hasSilent && waited < answerWait:
			o.pause(ctx, o.awaited)
		case plan.IsViable() || isForced || waited >= linkWait:
			return plan, nil
		default:
			o.pause(ctx, "more members to be live")
		}
	}
}

// discountSilent takes those for not live that have sent nothing since an earlier view, although
// a barrier asks them all. The link of a member that has crashed lasts for some seconds more.
func (v *view) discountSilent(earlier *view) (hasSilent bool) {
	for i, m := range v.Members {
		if m.Live && m.Number != v.Self && v.Received[m.Number] == earlier.Received[m.Number] {
			v.Members[i].Live, hasSilent = false, true
		}
	}
	return hasSilent
}

// afterRemoval is for a member that has been removed. One that was only told so by its peers
// does not know by which change, and takes any that removes it for that one.
func (o *Operator) afterRemoval(r Request, v *view) (Plan, error) {
	plan, key := r.plan(&v.Membership), o.folder.Key.Public()
	if plan.IsDone {
		return plan, nil
	}
	self, ok := v.Find(key)
	if !ok {
		entry := o.folder.Entry()
		self = remote.Member{Number: o.folder.Self, Entry: remote.Entry{Name: entry.Name, Address: entry.Address, Key: key}}
	}
	if _, isKnown := decision(&v.Membership, func(c remote.Change) bool { return c.Remove == key }); !isKnown && r.names(self) {
		return Plan{Change: remote.Change{Add: r.Add, Remove: key}, Leaver: self, IsDone: true}, nil
	}
	return plan, o.folder.Removal()
}

// Approve returns once the approval of a plan has committed, with the members as they are then.
func (o *Operator) Approve(ctx context.Context, r Request, plan Plan) (remote.Membership, error) {
	o.awaited = "the approval to commit, which it may yet"
	v, err := o.ask(ctx, approvalPath, approval{plan.Epoch, plan.Change})
	if err != nil {
		return v.Membership, err
	} else if v.Removed {
		_, err := o.afterRemoval(r, &v)
		return v.Membership, err
	}
	return v.Membership, v.failure()
}

// Withdraw takes back the member's approval, and returns what that was: zero if it had none.
func (o *Operator) Withdraw(ctx context.Context) (remote.Change, remote.Membership, error) {
	before, err := o.ask(ctx, knownPath, approval{})
	if err != nil {
		return remote.Change{}, before.Membership, err
	} else if before.Removed {
		return remote.Change{}, before.Membership, o.folder.Removal()
	}
	o.awaited = "the withdrawal to commit, which it may yet"
	after, err := o.ask(ctx, approvalPath, approval{})
	if err == nil && after.Removed {
		err = o.folder.Removal()
	}
	return ownApproval(&before.Membership), before.Membership, errors.Join(err, after.failure())
}

func (v *view) failure() error {
	if v.Failure == "" {
		return nil
	} else if v.IsBadChange {
		return badChange(v.Failure)
	}
	return errors.New(v.Failure)
}

// badChange is the node's text for a [dbft.ErrBadChange].
type badChange string

func (e badChange) Error() string { return string(e) }
func (badChange) Unwrap() error   { return dbft.ErrBadChange }
