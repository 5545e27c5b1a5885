package actors

import (
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
)

// serve queues a request of a peer, whose goroutine starts at its first. A
// correct peer never has more open than the queue holds.
func (n *Node) serve(s replica.Serve) {
	if n.toServe[s.Peer] == nil {
		queue := make(chan replica.Serve, replica.MaxServes)
		n.toServe[s.Peer] = queue
		n.workers.Go(func() { each(n, queue, n.sendStored) })
	}
	select {
	case n.toServe[s.Peer] <- s:
	default:
	}
}

// cachedStore reads blocks from the feed if they are there.
type cachedStore struct{ *Node }

func (s cachedStore) Hashes(from uint64, count int) ([]chain.Hash, error) {
	return s.cfg.Store.Hashes(from, count)
}

func (n *Node) sendStored(s replica.Serve) bool {
	msgs, err := s.Messages(cachedStore{n})
	if err != nil {
		n.fail(err)
		return false
	}
	for len(msgs) > 0 && n.endpoint.Drain(n.ctx, s.Peer) == nil {
		count := 1
		if s.Hashes > 0 {
			count = len(msgs)
		}
		n.endpoint.Send(s.Peer, msgs[:count])
		msgs = msgs[count:]
	}
	return true
}
