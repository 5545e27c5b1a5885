package latency

import "sync"

// byPeer holds something for each peer that has a session. The zero value is empty.
type byPeer[T any] struct {
	mu  sync.RWMutex
	all map[int]*T
}

// get returns nil for a peer without a session.
func (b *byPeer[T]) get(peer int) *T {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.all[peer]
}

func (b *byPeer[T]) put(peer int, v *T) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.all == nil {
		b.all = make(map[int]*T)
	}
	b.all[peer] = v
}

func (b *byPeer[T]) take(peer int) *T {
	b.mu.Lock()
	defer b.mu.Unlock()
	v := b.all[peer]
	delete(b.all, peer)
	return v
}
