// Package alarm names the conditions of a node that need its operator. The names are public:
// the status shows them, and each has a metric.
package alarm

import "slices"

// Kind names a condition.
type Kind string

// The kinds. docs/operations.md says how to mend each.
const (
	DiskStuck     Kind = "disk-stuck"
	AppStuck      Kind = "app-stuck"
	AppCutOff     Kind = "app-cut-off"
	AppAhead      Kind = "app-ahead"
	ValidStuck    Kind = "valid-stuck"
	SocketDead    Kind = "socket-dead"
	RunningTwice  Kind = "running-twice"
	OtherChain    Kind = "other-chain"
	NeedsRestore  Kind = "needs-restore"
	BlocksGone    Kind = "blocks-gone"
	DamagedBlocks Kind = "damaged-blocks"

	StateDiffers    Kind = "state-differs"
	StatesScattered Kind = "states-scattered"
	WrongClock      Kind = "wrong-clock"
	SnapshotFailed  Kind = "snapshot-failed"
	SnapshotsDiffer Kind = "snapshots-differ"
	NotPruning      Kind = "not-pruning"
)

var halting = []Kind{DiskStuck, AppStuck, SocketDead, RunningTwice, OtherChain, NeedsRestore, StateDiffers, BlocksGone, AppCutOff, AppAhead}

// Kinds returns them all, a cause before what it can lead to.
func Kinds() []Kind {
	return slices.Concat(halting, []Kind{ValidStuck, DamagedBlocks, StatesScattered, WrongClock, SnapshotFailed, SnapshotsDiffer, NotPruning})
}

// Halts reports whether the condition keeps a transaction from committing through the node.
func (k Kind) Halts() bool { return slices.Contains(halting, k) }
