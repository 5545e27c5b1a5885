package dbft

import (
	"errors"

	"github.com/dbft/dbft/actors"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/results"
	"github.com/dbft/dbft/internal/node/store"
)

// The errors that calls wrap. Test for them with errors.Is, and likewise for
// context.DeadlineExceeded, to which a call adds what the node was waiting for.
var (
	// ErrConfig means that a Config cannot work. A running node fails with it if its chain belies Config.Invitation.
	ErrConfig = actors.ErrConfig
	// ErrNoData means that Config.Existing is set and the folder holds no data.
	ErrNoData = store.ErrNoData
	// ErrClosed means that the node has stopped. If it failed, the error wraps the cause too.
	ErrClosed = actors.ErrClosed
	// ErrTooLarge means that a transaction, a key, a value or one call's worth of them is over its limit.
	ErrTooLarge = errors.New("too large")
	// ErrInvalid means that Config.Valid, Check or ValidValue refused the input: this node's at
	// once or, if they differ, later that of other members.
	ErrInvalid = replica.ErrInvalid
	// ErrBusy means that the node had no room in time, and took nothing. Try again.
	ErrBusy = replica.ErrBusy
	// ErrAppRefused means that a transaction has committed, and that the [Executor] has refused it.
	ErrAppRefused = results.ErrAppRefused
	// ErrNoResult means that a transaction has committed, and that this node does not have its
	// [Result]. Another member may.
	ErrNoResult = results.ErrNoResult
	// ErrUnknownOutcome means that the node has gone on from a snapshot, past a block that may hold
	// the transaction. A retry with its key tells.
	ErrUnknownOutcome = replica.ErrUnknownOutcome
	// ErrNoBlock means that the node does not hold a height: it is yet to come, or pruned.
	ErrNoBlock = store.ErrNoBlock
	// ErrPruned means that a height is below those that the node keeps. The error is a [*PrunedError].
	ErrPruned = errors.New("pruned")
	// ErrRemoved means that this member has been removed from the cluster. Once its node has stopped, the error
	// matches ErrClosed too.
	ErrRemoved = replica.ErrRemoved
	// ErrBadChange means that a [Change] cannot be made to the present members.
	ErrBadChange = replica.ErrBadChange
	// ErrOvertaken means that an approval or a withdrawal counts for nothing, since the members have decided on a change first.
	ErrOvertaken = replica.ErrOvertaken
	// ErrSlotRetired means that too many higher slots have been used since this one, or that it was used in an earlier epoch.
	ErrSlotRetired = replica.ErrSlotRetired
)

// PrunedError is the error for a block that the node no longer keeps. It matches ErrPruned and ErrNoBlock.
type PrunedError struct {
	// Height was asked for, and First is the lowest that the node keeps.
	Height, First uint64
}

func (e *PrunedError) Error() string { return e.Unwrap().Error() }

// Is matches ErrPruned.
func (*PrunedError) Is(target error) bool { return target == ErrPruned }

func (e *PrunedError) Unwrap() error { return (*store.PrunedError)(e) }
