package testbed

import (
	"errors"
	"fmt"
	"sync"

	"github.com/dbft/dbft"
)

// ErrDisagreement means that correct nodes hold different chains.
var ErrDisagreement = errors.New("correct nodes disagree")

// Hooks follow the chain. Each is called in order of height, may be nil, and holds
// the cluster up while it runs. An error stops the cluster.
type Hooks struct {
	// Applied gets each correct node's own blocks, concurrently with other nodes'.
	Applied func(node int, b *dbft.Block) error
	// Confirmed gets a block when t+1 correct nodes have committed it, and Settled
	// when all have. Their calls never overlap.
	Confirmed, Settled func(b *dbft.Block) error
}

// witness compares the blocks that the correct nodes commit.
type witness struct {
	hooks             Hooks
	base              uint64
	confirm, everyone int

	mu sync.Mutex
	// open holds the heights between the slowest node and the fastest.
	open map[uint64]sighting
}

type sighting struct {
	hash  dbft.Hash
	first int // the node that committed it first
	count int
}

func newWitness(cfg Config, base uint64, hooks Hooks) *witness {
	return &witness{hooks: hooks, base: base, confirm: cfg.T() + 1, everyone: cfg.Correct(), open: make(map[uint64]sighting)}
}

func (w *witness) see(node int, b *dbft.Block) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	s, seen := w.open[b.Height]
	if !seen {
		s = sighting{hash: b.Hash, first: node}
	}
	if s.hash != b.Hash {
		return fmt.Errorf("%w: block %d is %v at node %d and %v at node %d", ErrDisagreement, b.Height, s.hash, s.first, b.Hash, node)
	}
	s.count++
	w.open[b.Height] = s
	if s.count == w.confirm && w.hooks.Confirmed != nil {
		if err := w.hooks.Confirmed(b); err != nil {
			return err
		}
	}
	if s.count == w.everyone {
		delete(w.open, b.Height)
		if w.hooks.Settled != nil {
			return w.hooks.Settled(b)
		}
	}
	return nil
}

func (w *witness) appOf(node int) dbft.App { return &app{witness: w, node: node, height: w.base} }

// app checks that one node's blocks form a chain, and shows them to the witness.
type app struct {
	*witness
	node   int
	height uint64
	head   dbft.Hash
}

func (a *app) Applied() uint64 { return a.base }

func (a *app) Apply(b *dbft.Block) error {
	if b.Height != a.height+1 || a.height > a.base && b.Parent != a.head {
		return fmt.Errorf("%w: at node %d, block %d does not follow block %d", ErrDisagreement, a.node, b.Height, a.height)
	}
	a.height, a.head = b.Height, b.Hash
	if a.hooks.Applied != nil {
		if err := a.hooks.Applied(a.node, b); err != nil {
			return err
		}
	}
	return a.see(a.node, b)
}
