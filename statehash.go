package dbft

import "github.com/dbft/dbft/internal/node/replica"

// ErrDiverged means that this node's [StateHasher] has another state than t+1 members that agree.
// The error says from which height. The node goes on voting, but applies no more blocks, and
// gives no receipts, barriers or snapshots until it is restarted.
var ErrDiverged = replica.ErrDiverged

// StateHash stands for an application's whole state, as its SHA-256 does. Zero means none.
type StateHash [32]byte

func (h StateHash) String() string { return Hash(h).String() }

// StateHasher is an [App] whose state the members compare, so that one which is not deterministic,
// or is damaged, is noticed: see [ErrDiverged]. They do so beside agreement, and no block waits for it.
type StateHasher interface {
	App
	// StateHash is called after each Apply and Restore, and at the start unless Applied is 0, but
	// never during another method. If the hash is costly, return zero at most heights, the same
	// ones at every member.
	StateHash() StateHash
}
