package actors

import (
	"cmp"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store"
)

// serve queues a request of a peer, whose goroutine starts at its first. A
// correct peer never has more open than the queue holds.
func (n *Node) serve(s replica.Serve) {
	if n.toServe[s.Peer] == nil {
		queue := make(chan replica.Serve, replica.MaxServes)
		n.toServe[s.Peer] = queue
		n.workers.Go(func() { each(n, queue, n.sendStored) })
	}
	offer(n.toServe[s.Peer], s)
}

// endServing ends the goroutines of those peers that are no members of an epoch, once they have served what is queued.
func (n *Node) endServing(e *chain.Epoch, peers ...int) {
	for _, peer := range peers {
		if _, isMember := e.Seat(peer); !isMember && n.toServe[peer] != nil {
			close(n.toServe[peer])
			delete(n.toServe, peer)
		}
	}
}

// cachedStore reads blocks from the feed if they are there.
type cachedStore struct{ *Node }

func (s cachedStore) Block(height uint64) (*chain.Block, error) { return s.blockNow(height) }

func (s cachedStore) Hashes(from uint64, count int) ([]chain.Hash, error) {
	return s.cfg.Store.Hashes(from, count)
}

func (s cachedStore) Shelf() *snapshot.Shelf { return s.cfg.Store.Shelf() }

func (n *Node) sendStored(s replica.Serve) bool {
	msgs, err := s.Messages(cachedStore{n})
	if err != nil && s.IsPiece() {
		n.lostSnapshot(err)
	} else if err != nil {
		// The mender sorts it out, and logs what is no damage.
		offer(n.repairs.suspects, cmp.Or(store.DamagedHeight(err), s.Height))
		if s.Hashes > 0 {
			n.tell(unvouched{})
		}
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
