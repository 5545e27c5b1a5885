package dbft

import (
	"io"
	"sync/atomic"

	"github.com/dbft/dbft/actors"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/results"
	"github.com/dbft/dbft/internal/node/snapshot"
)

// App is the application that a log is for. It gains abilities by also being an [Executor],
// a [StateHasher], a [Snapshotter] or a [Governor].
type App interface {
	// Applied returns the height of the last block whose effects the application
	// holds, or 0. It is called once, by Start, so load it before.
	//
	// It may be above the node's height, if the node has lost blocks that the cluster has.
	// If the cluster turns out to lack them too, the node fails.
	Applied() uint64
	// Apply gets each later block exactly once, in order, after it is stored and before its
	// receipts go out, except for those that a [Snapshotter]'s Restore stands in for.
	// The node stops if it returns an error or panics. If it is slow,
	// it delays only this node's receipts; but a node without a Dir that gets Config.History
	// ahead of it stops committing, and counts as a faulty member until it has caught up.
	// Apply must not wait for a receipt or an approval, nor call Close.
	Apply(*Block) error
}

// connectApp gives a node's engine the methods that the App has.
func (c *Config) connectApp(parts *actors.Config, p *progress) {
	if c.App == nil {
		return
	}
	parts.Apply = func(b *chain.Block) error { return p.note(b.Height, c.App.Apply(newBlock(b))) }
	if app := c.snapshotter(); app != nil {
		parts.Snapshot = func() snapshot.Write { return app.Snapshot() }
		parts.Restore = func(height uint64, state io.Reader) error { return p.note(height, app.Restore(height, state)) }
	}
	if app, ok := c.App.(StateHasher); ok {
		parts.StateHash = func() chain.Hash { return chain.Hash(app.StateHash()) }
	}
	if app, ok := c.App.(Governor); ok {
		parts.Wanted = checkWanted(app)
	}
	if app, ok := c.App.(Executor); ok {
		parts.Results = func() []results.Result {
			given := app.Results()
			copied := make([]results.Result, len(given))
			for i, r := range given {
				copied[i] = results.Result(r)
			}
			return copied
		}
	}
}

// progress is how far an App has got, which its own Applied need not know.
type progress struct{ atomic.Uint64 }

// note passes on the outcome of a call that was to take the App to a height.
func (p *progress) note(height uint64, err error) error {
	if err == nil {
		p.Store(height)
	}
	return err
}
