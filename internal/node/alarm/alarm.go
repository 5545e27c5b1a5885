// Package alarm names the conditions of a node that need its operator. The names are public:
// the status shows them, and each has a metric.
package alarm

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
)

// Kinds returns them all, a cause before what it can lead to.
func Kinds() []Kind {
	return []Kind{DiskStuck, AppStuck, SocketDead, RunningTwice, OtherChain, NeedsRestore, BlocksGone, AppCutOff, AppAhead, ValidStuck, DamagedBlocks}
}

// Halts reports whether the condition keeps a transaction from committing through the node.
func (k Kind) Halts() bool { return k != DamagedBlocks && k != ValidStuck }
