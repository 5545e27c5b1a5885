package dbft

import "io"

// Snapshotter is an [App] that can do without old blocks. Config.Retain needs one, and so does
// catching up from members that have pruned. Its methods are never called during Apply.
type Snapshotter interface {
	App
	// Snapshot captures the state after the last block. No block is applied until it returns, so it
	// should be quick: take a copy, or begin a read transaction. The node then calls write exactly
	// once, while later blocks are applied, and calls neither method again until that has returned.
	// It must write the same bytes at every member, and give up when the writer fails.
	Snapshot() (write func(io.Writer) error)
	// Restore replaces the whole state with what a snapshot wrote after the block at a height.
	// Apply goes on with the next. An App that stores its state must store it atomically with
	// that height. If the reader fails, return the error: the node may then call Restore
	// again. Any other error, or a panic, stops the node.
	Restore(height uint64, state io.Reader) error
}

func (c *Config) snapshotter() Snapshotter {
	app, _ := c.App.(Snapshotter)
	return app
}
