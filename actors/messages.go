package actors

import (
	"context"

	"golang.org/x/sync/semaphore"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/wire"
)

// quiet marks a message that may meet a stopped actor while the node shuts down.
type quiet struct{}

func (quiet) IgnoreDeadLetterLogging() {}

// turn goes from the hub to a machine's actor, and back once the task has run.
type turn struct {
	quiet
	*machine.Task
}

// The hub's other messages.
type (
	linkUp struct {
		quiet
		peer int
	}
	linkDown struct {
		quiet
		peer  int
		cause error
	}
	frame struct {
		quiet
		peer   int
		msgs   []wire.Message
		weight int64
		quota  *semaphore.Weighted
	}
	turnedAway struct {
		quiet
		peer int
	}
	approved struct {
		quiet
		*replica.Approval
	}
	submitted struct {
		quiet
		*replica.Submission
	}
	requested struct {
		quiet
		replica.Request
		ctx   context.Context
		reply func(replica.Result) bool
	}
	written struct {
		quiet
		*replica.Commit
	}
	applied struct {
		quiet
		height uint64
	}
	hashed struct {
		quiet
		height uint64
		hash   chain.Hash
	}
	barrierWanted struct {
		quiet
		reply chan<- *passage
	}
	// shelved says that the shelf may have changed, perhaps by a chore.
	shelved struct {
		quiet
		chore *replica.Chore
	}
	stateWanted struct {
		quiet
		from uint64
	}
	examined struct {
		quiet
		damaged []store.Damage
	}
	// unvouched says that hashes could not be read for a peer.
	unvouched    struct{ quiet }
	statusWanted struct {
		quiet
		reply chan<- replica.Status
	}
	// tick comes from the timer.
	tick struct{ quiet }
	// settle is the hub's note to itself, behind all that is in its mailbox.
	settle struct{ quiet }
)
