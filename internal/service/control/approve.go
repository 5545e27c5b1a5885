package control

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// linkWait is how long members may take to link up, before they count as not live.
const linkWait = 8 * time.Second

// Plan finds out what a request comes to, in the latest epoch. Unless it is forced,
// it gives a plan with too few live members a while to get better.
func (o *Operator) Plan(ctx context.Context, r Request, isForced bool) (Plan, error) {
	patience := time.Now().Add(linkWait)
	for path := knownPath; ; path = latestPath {
		v, err := o.ask(ctx, path, approval{})
		if err != nil {
			return Plan{}, err
		}
		plan, isLate := r.plan(&v.Membership), time.Now().After(patience)
		switch {
		case plan.IsDone:
			return plan, nil
		case v.Removed:
			return o.afterRemoval(r, &v)
		case path == knownPath:
		case v.isChanging() || !v.IsLatest && (v.CatchingUp || !isLate):
			o.awaitLatest(ctx, &v)
		case plan.mistake != nil:
			return plan, fmt.Errorf("%w: %w", dbft.ErrBadChange, plan.mistake)
		case plan.IsViable() || isForced || isLate:
			return plan, nil
		default:
			o.pause(ctx, "more members to be live")
		}
	}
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
