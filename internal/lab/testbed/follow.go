package testbed

import (
	"fmt"
	"io"
	"sync"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/audit"
)

// ErrDisagreement means that correct nodes hold different chains.
var ErrDisagreement = audit.ErrDisagreement

// Hooks follow the chain. Each is called in order of height, may be nil, and holds
// the cluster up while it runs. An error stops the cluster.
type Hooks struct {
	// Applied gets each correct node's own blocks, concurrently with other nodes'.
	Applied func(node int, b *dbft.Block) error
	// Confirmed gets a block when t+1 correct nodes have committed it, and Settled
	// when all have. Their calls never overlap, and they count founders only.
	Confirmed, Settled func(b *dbft.Block) error
}

// follower reports the correct nodes' blocks to the audit, and then to the hooks.
type follower struct {
	cfg   Config
	hooks Hooks

	mu    sync.Mutex
	chain audit.Chain
	// highest keeps a node that shows its blocks again from being counted twice.
	highest []uint64
	// commits counts the nodes at each height between the slowest and the fastest.
	commits map[uint64]int
}

func newFollower(cfg Config, hooks Hooks) *follower {
	return &follower{cfg: cfg, hooks: hooks, highest: make([]uint64, cfg.N), commits: make(map[uint64]int)}
}

func (f *follower) height(node int) uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.chain.Height(node)
}

func (f *follower) resume(node int, height uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.chain.Resume(node, height)
}

func (f *follower) audit(node int, b *dbft.Block) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.chain.Extend(node, audit.Block{Height: b.Height, Parent: b.Parent, Hash: b.Hash})
}

func (f *follower) count(node int, b *dbft.Block) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if node >= len(f.highest) || b.Height <= f.highest[node] {
		return nil
	}
	f.highest[node] = b.Height
	f.commits[b.Height]++
	if f.commits[b.Height] == f.cfg.T()+1 && f.hooks.Confirmed != nil {
		if err := f.hooks.Confirmed(b); err != nil {
			return err
		}
	}
	if f.commits[b.Height] == f.cfg.Correct() {
		delete(f.commits, b.Height)
		if f.chain.Forget(b.Height); f.hooks.Settled != nil {
			return f.hooks.Settled(b)
		}
	}
	return nil
}

// app is a correct node's App. It stands before the node's own, if that is not nil.
type app struct {
	*follower
	node int
	own  dbft.App
}

func (a app) Applied() uint64 {
	if a.own != nil {
		a.resume(a.node, a.own.Applied())
	}
	return a.height(a.node)
}

func (a app) Apply(b *dbft.Block) error {
	err := a.audit(a.node, b)
	if err == nil && a.own != nil {
		err = a.own.Apply(b)
	}
	if err == nil && a.hooks.Applied != nil {
		err = a.hooks.Applied(a.node, b)
	}
	if err != nil {
		return err
	}
	return a.count(a.node, b)
}

// statelessApp lets a node without an App of its own prune.
type statelessApp struct{ app }

func (statelessApp) Snapshot() func(io.Writer) error { return func(io.Writer) error { return nil } }

// Restore fails, since the audit and the hooks must see every block.
func (a statelessApp) Restore(uint64, io.Reader) error {
	return fmt.Errorf("the others have pruned block %d before this node had it: let them retain more", a.height(a.node)+1)
}
