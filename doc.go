// Package dbft orders transactions among n known members, of which fewer than a
// third may lie, stall or crash. It implements DBFT, a Byzantine consensus with no
// leader and no signatures, and a replicated log on top of it.
//
// Each member runs one [Node], from [Start]. [Node.Submit] puts a transaction into
// the log; an [App] or [Node.Blocks] reads the log, which is the same at every
// correct member. [Node.Execute] also returns what an [Executor] made of the transaction,
// and after [Node.Barrier] the App is up to date. A [Snapshotter] lets the node prune its log.
// [Node.Propose] and [Node.ProposeBit] agree on single values.
// [Node.Approve], or an App that is a [Governor], changes the members while the cluster runs.
// [StartLocal] runs a whole cluster in one process, and [Props] runs a node under
// a protoactor supervisor of your own.
//
// A node logs only to the logger that it is given, and leaves no goroutine behind after
// [Node.Close].
package dbft
