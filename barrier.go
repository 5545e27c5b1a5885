package dbft

import "context"

// Barrier returns once this node has applied all that any correct node had acknowledged, or shown
// to a reader, before the call. So a read of the App after it is linearizable. The height is the
// one that the App has reached.
//
// It takes a round trip to n−t members, and then waits for the blocks that are under way. It writes
// nothing to the log, and concurrent calls share the round trip. It fails with [ErrDiverged] if the
// App's state is known to be wrong. Do not call it from the App's methods, which it would wait for.
func (n *Node) Barrier(ctx context.Context) (height uint64, err error) {
	height, err = n.engine.Barrier(ctx)
	return height, n.explain(err, "a barrier")
}
