package actors

import (
	"context"
	"sync"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// cacheSize bounds the latest blocks that followers get without reading the disk.
const cacheSize = 16 << 20

// feed is the end of the stored chain, for any number of readers. They pull, so
// one that stops reading holds nobody up.
type feed struct {
	mu      sync.Mutex
	height  uint64
	head    chain.Hash
	changed chan struct{} // closed, and replaced, when height grows
	cache   []*chain.Block
	cached  int
}

func newFeed(st store.Reader, identity chain.Hash) (*feed, error) {
	f := &feed{height: st.Height(), head: identity, changed: make(chan struct{})}
	if f.height > 0 {
		hashes, err := st.Hashes(f.height, 1)
		if err != nil {
			return nil, err
		}
		f.head = hashes[0]
	}
	return f, nil
}

func (f *feed) publish(blocks []*chain.Block) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, b := range blocks {
		f.height, f.head = b.Height, b.Hash
		f.cache = append(f.cache, b)
		f.cached += b.Size()
	}
	for f.cached > cacheSize {
		f.cached -= f.cache[0].Size()
		f.cache[0] = nil
		f.cache = f.cache[1:]
	}
	close(f.changed)
	f.changed = make(chan struct{})
}

func (f *feed) tip() (height uint64, head chain.Hash, changed <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.height, f.head, f.changed
}

func (f *feed) lookUp(height uint64) *chain.Block {
	f.mu.Lock()
	defer f.mu.Unlock()
	if age := f.height - height; height <= f.height && age < uint64(len(f.cache)) {
		return f.cache[len(f.cache)-1-int(age)]
	}
	return nil
}

// Block returns a committed block.
func (n *Node) Block(height uint64) (*chain.Block, error) {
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
