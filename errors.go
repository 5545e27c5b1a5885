package dbft

import (
	"errors"

	"github.com/dbft/dbft/actors"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
)

// The errors that calls wrap. Test for them with errors.Is.
var (
	// ErrConfig means that a Config cannot work.
	ErrConfig = errors.New("bad configuration")
	// ErrNoData means that Config.Existing is set and the folder holds no data.
	ErrNoData = store.ErrNoData
	// ErrClosed means that the node has stopped. If it failed, the error wraps the cause too.
	ErrClosed = actors.ErrClosed
	// ErrTooLarge means that a transaction, a key, a value or one call's worth of them is over its limit.
	ErrTooLarge = errors.New("too large")
	// ErrInvalid means that Config.Valid or Config.ValidValue refused the input: this node's at
	// once or, if they differ, later that of other members.
	ErrInvalid = replica.ErrInvalid
	// ErrBusy means that the node had no room in time, and took nothing. Try again.
	ErrBusy = replica.ErrBusy
	// ErrNoBlock means that a height is yet to come, or lies beyond Config.History.
	ErrNoBlock = store.ErrNoBlock
	// ErrSlotRetired means that too many higher slots have been used since this one.
	ErrSlotRetired = replica.ErrSlotRetired
)
