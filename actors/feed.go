package actors

import (
	"context"
	"sync"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
)

// cacheSize bounds the latest blocks that followers get without reading the disk. Those that the
// application has yet to take stay up to unappliedCacheSize, or until then if there is no disk.
const cacheSize, unappliedCacheSize = 16 << 20, 32 << 20

// feed is the end of the stored chain, for any number of readers. They pull, so
// one that stops reading holds nobody up.
type feed struct {
	mu      sync.Mutex
	height  uint64
	head    chain.Hash
	changed chan struct{} // closed, and replaced, when height grows
	cache   []*chain.Block
	cached  int

	isOnlyCopy bool
	// The application needs no block up to passed. It has applied them, unless it is cut off.
	passed, applied uint64
	caughtUp        chan struct{} // closed, and replaced, when passed grows
	// finished waits for the application. The pool bounds it.
	finished []finished
}

// finished is the submissions that the blocks up to a height have ended.
type finished struct {
	height      uint64
	submissions []*replica.Submission
}

func newFeed(st store.Reader, identity chain.Hash) (*feed, error) {
	f := &feed{height: st.Height(), head: identity, changed: make(chan struct{}), caughtUp: make(chan struct{})}
	_, f.isOnlyCopy = st.(*store.Memory)
	if f.height > 0 {
		hashes, err := st.Hashes(f.height, 1)
		if err != nil {
			return nil, err
		}
		f.head = hashes[0]
	}
	return f, nil
}

func (f *feed) publish(g *store.Group, ended []*replica.Submission) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if g.Jump != nil {
		f.height, f.head, f.cache, f.cached = g.Jump.Height, g.Jump.Head, nil, 0
	}
	for _, b := range g.Blocks {
		f.height, f.head = b.Height, b.Hash
		f.cache = append(f.cache, b)
		f.cached += b.Size()
	}
	if len(ended) > 0 {
		f.finished = append(f.finished, finished{f.height, ended})
	}
	f.trim()
	close(f.changed)
	f.changed = make(chan struct{})
}

func (f *feed) trim() {
	for f.cached > cacheSize && (f.cache[0].Height <= f.passed || f.cached > unappliedCacheSize && !f.isOnlyCopy) {
		f.cached -= f.cache[0].Size()
		f.cache[0] = nil
		f.cache = f.cache[1:]
	}
}

// markApplied returns the submissions that have waited for the application to reach a height.
func (f *feed) markApplied(height uint64, isCutOff bool) (ended []*replica.Submission) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.passed = height; !isCutOff {
		f.applied = height
	}
	close(f.caughtUp)
	f.caughtUp = make(chan struct{})
	for ; len(f.finished) > 0 && f.finished[0].height <= height; f.finished = f.finished[1:] {
		ended = append(ended, f.finished[0].submissions...)
		f.finished[0] = finished{}
	}
	f.trim()
	return ended
}

// hasFinished reports whether some submissions wait for nothing.
func (f *feed) hasFinished() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return len(f.finished) > 0 && f.finished[0].height <= f.passed
}

// wakeReaders has those who wait for the application look again.
func (f *feed) wakeReaders() {
	f.mu.Lock()
	defer f.mu.Unlock()
	close(f.caughtUp)
	f.caughtUp = make(chan struct{})
}

func (f *feed) tip() (height uint64, head chain.Hash, changed <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.height, f.head, f.changed
}

func (f *feed) appliedTip() (height uint64, changed <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.applied, f.caughtUp
}

func (f *feed) lookUp(height uint64) *chain.Block {
	f.mu.Lock()
	defer f.mu.Unlock()
	if age := f.height - height; height <= f.height && age < uint64(len(f.cache)) {
		return f.cache[len(f.cache)-1-int(age)]
	}
	return nil
}

// FirstKept is the lowest height that the store keeps. ReadBlock may still have lower ones in memory.
func (n *Node) FirstKept() uint64 { return n.cfg.Store.First() }

// blockNow returns a committed block, and waits for no repair.
func (n *Node) blockNow(height uint64) (*chain.Block, error) {
	if b := n.feed.lookUp(height); b != nil {
		return b, nil
	}
	b, err := n.cfg.Store.Block(height)
	if err != nil && n.ctx.Err() != nil {
		return nil, context.Cause(n.ctx)
	}
	return b, err
}

// AwaitHeight returns once a height is committed.
func (n *Node) AwaitHeight(ctx context.Context, height uint64) error {
	for ctx.Err() == nil {
		committed, _, changed := n.feed.tip()
		if committed >= height {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
		case <-n.ctx.Done():
			return context.Cause(n.ctx)
		}
	}
	return ctx.Err()
}
