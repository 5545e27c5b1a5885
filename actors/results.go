package actors

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/results"
)

// sharedResults is the table that the application's goroutine fills, and that submitters announce themselves to.
type sharedResults struct {
	mu    sync.Mutex
	table *results.Table
}

// keepResults makes Apply record the results of each block, if the application gives any.
func (n *Node) keepResults() {
	if n.cfg.Results == nil {
		return
	}
	n.results.table = results.New(n.cfg.Replica.Group, n.cfg.Replica.KeyHorizon)
	apply, crashed := n.cfg.Apply, n.survivor("the block's transactions have no results")
	n.cfg.Apply = func(b *chain.Block) error {
		if err := apply(b); err != nil {
			return err
		}
		given, err := n.resultsOf(b)
		if crash, ok := errors.AsType[*callback.Crash](err); ok {
			// The state is sound, so the node goes on: anyone can choose the block that causes this.
			crashed(crash)
			lost := results.Result{Err: fmt.Errorf("%w: App.Results has failed at height %d", results.ErrNoResult, b.Height)}
			given = slices.Repeat([]results.Result{lost}, b.Len())
		}
		known, _ := n.Membership()
		n.results.mu.Lock()
		defer n.results.mu.Unlock()
		if e := known.Newest.At(b.Epoch); e != nil { // a node in standby has yet to read its epochs
			n.results.table.Enter(e)
		}
		n.results.table.Record(b, given)
		return nil
	}
}

// resultsOf asks the application about the block that it has just applied. An error is a crash.
func (n *Node) resultsOf(b *chain.Block) (given []results.Result, _ error) {
	if b.Len() == 0 {
		return nil, nil
	}
	err := callback.Isolate("App.Results", func() error {
		if given = n.cfg.Results(); len(given) != b.Len() {
			return &callback.Crash{Reason: fmt.Sprintf("App.Results gave %d results for the %d transactions of block %d", len(given), b.Len(), b.Height)}
		}
		for i, r := range given {
			if r.Err != nil {
				given[i].Err = results.Refuse(r.Err)
			}
		}
		return nil
	})
	return given, err
}

// AwaitResults announces transactions that are about to be submitted. CollectResults must follow.
func (n *Node) AwaitResults(count int) {
	if n.results.table != nil {
		n.results.mu.Lock()
		defer n.results.mu.Unlock()
		n.results.table.Await(count)
	}
}

// CollectResults is [results.Table.Collect], or returns nil if the application gives none.
func (n *Node) CollectResults(count int, positions []chain.Position) []results.Result {
	if n.results.table == nil {
		return nil
	}
	n.results.mu.Lock()
	defer n.results.mu.Unlock()
	return n.results.table.Collect(count, positions)
}
