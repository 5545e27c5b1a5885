package replica

import (
	"time"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// catchUp fetches the blocks that consensus will not bring, or not soon.
type catchUp struct {
	wanted    map[uint64]*wantedBlock // within VouchWindow of the height
	buffered  int
	blockSize int    // about the largest recent block
	upTo      uint64 // blocks up to here are fetched, not waited for
}

// fetchBlocks keeps a window of requests going, spread over the peers that vouch.
func (r *Replica) fetchBlocks() {
	c := &r.catchUp
	next := c.wanted[r.height()+1]
	if next == nil || !next.trusted || next.complete() {
		return
	}
	if next.asking && r.due(r.fetchDeadline(next)) {
		r.avoid(next.source)
	}
	stalled := next.tries == 0 && r.due(max(next.trustedAt, r.log.committedAt)+stallDelay+r.pace.quorumTime)
	if stalled {
		r.avoidWithholders()
	}
	window := uint64(2)
	if c.blockSize > 0 {
		window = uint64(min(max(fetchTarget/c.blockSize, 2), MaxFetches))
	}
	for h := r.height() + 1; h <= r.height()+window; h++ {
		b := c.wanted[h]
		if b == nil || !b.trusted {
			break
		}
		if stalled || !r.votesArrive(h) {
			c.upTo = max(c.upTo, h)
		}
	}
	for h := r.height() + 1; h <= min(c.upTo, r.height()+window); h++ {
		if b := c.wanted[h]; !b.asking && !b.complete() && !r.isDecided(h) {
			r.ask(h, b)
		}
	}
	if next.asking {
		r.due(r.fetchDeadline(next))
	}
}

// avoidWithholders avoids the members whose proposals the next height waits for.
// One that has not sent its batch will hardly send the block.
func (r *Replica) avoidWithholders() {
	s := r.slots[logSlot(r.height()+1)]
	for k := 0; s != nil && k < r.group.N; k++ {
		if m := &s.instances[k]; m.delivery == nil && m.decision == nil {
			r.avoid(k)
		}
	}
}

// votesArrive reports whether enough peers have voted at a height for this node
// to decide it too. Their votes travel ahead of their hashes.
func (r *Replica) votesArrive(height uint64) bool {
	s := r.slots[logSlot(height)]
	return s != nil && s.heard.Len()+1 >= r.group.Quorum()
}

func (r *Replica) isDecided(height uint64) bool {
	s := r.slots[logSlot(height)]
	return s != nil && s.chosen != nil
}

// fetchDeadline is when to give up on the source of the next block. While blocks
// keep coming it gets longer, but not so long that it could trickle them.
func (r *Replica) fetchDeadline(b *wantedBlock) time.Duration {
	patience := doubled(fetchPatience, b.tries-1, avoidTime) + r.pace.quorumTime
	return min(max(b.askedAt+patience, r.log.committedAt+stallDelay), b.askedAt+4*patience)
}

// ask requests a block from the least busy voucher, an avoided one only if it must.
func (r *Replica) ask(height uint64, b *wantedBlock) {
	var best *peer
	for k := range b.vouchers[b.hash].All() {
		if p := &r.peers[k]; p.up && (best == nil || r.isBetterSource(p, best)) {
			best, b.source = p, k
		}
	}
	if best == nil {
		return
	}
	b.asking, b.askedAt = true, r.now
	b.tries++
	best.fetches++
	best.send(message.Message{Kind: message.GetBlock, Slot: logSlot(height)})
}

func (r *Replica) isBetterSource(p, q *peer) bool {
	if pFree, qFree := max(p.avoidedUntil, r.now), max(q.avoidedUntil, r.now); pFree != qFree {
		return pFree < qFree
	}
	return p.fetches < q.fetches
}

// avoid turns to other peers for the blocks that one was asked for.
func (r *Replica) avoid(k int) {
	r.peers[k].avoidedUntil = r.now + avoidTime
	r.abandonFetches(k)
}

func (r *Replica) abandonFetches(k int) {
	if r.peers[k].fetches == 0 {
		return
	}
	for _, b := range r.catchUp.wanted {
		if b.source == k {
			r.stopAsking(b)
		}
	}
}

func (r *Replica) stopAsking(b *wantedBlock) {
	if b.asking {
		b.asking = false
		r.peers[b.source].fetches--
	}
}

// forgetWanted ends the search for a block that is now committed.
func (r *Replica) forgetWanted(block *chain.Block) {
	c := &r.catchUp
	c.blockSize = max(block.Size(), c.blockSize-c.blockSize/16)
	if b := c.wanted[block.Height]; b != nil {
		r.stopAsking(b)
		c.buffered -= b.size
		delete(c.wanted, block.Height)
	}
}
