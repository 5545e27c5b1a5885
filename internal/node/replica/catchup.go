package replica

import (
	"cmp"
	"iter"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// catchUp fetches the blocks that peers have and this node lacks.
type catchUp struct {
	clock *clock
	peers *peers
	pace  *pace

	wanted    map[uint64]*wantedBlock // within VouchWindow of the height
	sources   []source
	buffered  int
	blockSize int    // about the largest recent block
	upTo      uint64 // blocks up to here are fetched, not waited for
}

func newCatchUp(s *shared) catchUp {
	return catchUp{clock: s.clock, peers: s.peers, pace: s.pace, wanted: make(map[uint64]*wantedBlock), sources: make([]source, s.group.N)}
}

type wantedBlock struct {
	vouched  instance.Set
	vouchers map[chain.Hash]instance.Set

	// Once t+1 members, so a correct one, vouch for a hash, it is trusted.
	trusted   bool
	hash      chain.Hash
	trustedAt time.Duration

	asked      instance.Set // nobody else's pieces are taken: they could fill the buffer
	lacking    instance.Set // have said that they cannot serve it
	asking     bool
	headerOnly bool
	source     int
	askedAt    time.Duration
	timeouts   int

	header  *chain.Header
	batches []*chain.Batch
	here    instance.Set // the parts in batches
	size    int
}

// source is a peer that serves blocks, one after another.
type source struct {
	open         int
	doneAt       time.Duration // when it last completed a block
	took         time.Duration // about the longest that it has lately needed for one
	avoidedUntil time.Duration
}

func (b *wantedBlock) complete() bool { return b.header != nil && b.here.Len() == len(b.batches) }

func (c *catchUp) onVouch(from int, height uint64, hash chain.Hash) {
	b := c.wanted[height]
	if b == nil {
		b = &wantedBlock{vouchers: make(map[chain.Hash]instance.Set)}
		c.wanted[height] = b
	}
	vouchers := b.vouchers[hash]
	if !b.vouched.Add(from) {
		if !vouchers.Has(from) {
			c.peers.blame(from, instance.ConflictingVote)
		}
		return
	}
	vouchers.Add(from)
	b.vouchers[hash] = vouchers
	if vouchers.Len() >= c.peers.OneCorrect() {
		c.trust(height, hash)
	}
}

// trust takes a block's true hash, if anybody has vouched for that height.
func (c *catchUp) trust(height uint64, hash chain.Hash) {
	if b := c.wanted[height]; b != nil && !b.trusted {
		b.trusted, b.hash, b.trustedAt = true, hash, c.clock.now
	}
}

// vouchersOf returns the peers that vouch for a block's trusted hash.
func (c *catchUp) vouchersOf(height uint64) instance.Set {
	if b := c.wanted[height]; b != nil && b.trusted {
		return b.vouchers[b.hash]
	}
	return instance.Set{}
}

// trustedSince returns since when a block could have been fetched, if it still is to be.
func (c *catchUp) trustedSince(height uint64) (time.Duration, bool) {
	if b := c.wanted[height]; b != nil && b.trusted && !b.complete() {
		return b.trustedAt, true
	}
	return 0, false
}

// window yields the trusted heights above one that may be asked for at once.
func (c *catchUp) window(height uint64) iter.Seq[uint64] {
	size := 2
	if c.blockSize > 0 {
		size = min(max(fetchTarget/c.blockSize, 2), MaxFetches)
	}
	return func(yield func(uint64) bool) {
		for h := height + 1; h <= height+uint64(size); h++ {
			if b := c.wanted[h]; b == nil || !b.trusted || !yield(h) {
				return
			}
		}
	}
}

// ask keeps a window of requests going, spread over the peers that vouch. If some of the
// batches may be here, it first asks for a block's header alone.
func (c *catchUp) ask(height, upTo uint64, headerFirst bool) {
	next := c.wanted[height+1]
	if next.asking && c.clock.due(c.deadline(next)) {
		next.timeouts++
		c.avoid(next.source)
	}
	c.upTo = max(c.upTo, upTo)
	for h := range c.window(height) {
		if b := c.wanted[h]; h <= c.upTo && !b.asking && !b.complete() && (h == height+1 || c.buffered < maxFetchedBytes) {
			c.request(h, b, headerFirst && b.header == nil)
		}
	}
	if next.asking {
		c.clock.due(c.deadline(next))
	}
}

// deadline is when to give up on the source of the next block. It is measured against the
// quickest of the peers, so that none can make a trickle pass for a slow link.
func (c *catchUp) deadline(b *wantedBlock) time.Duration {
	var quickest time.Duration
	for k := range b.vouchers[b.hash].All() {
		if took := c.sources[k].took; took != 0 && (quickest == 0 || took < quickest) {
			quickest = took
		}
	}
	return max(b.askedAt, c.sources[b.source].doneAt) + doubled(fetchPatience, b.timeouts, maxFetchPatience) + c.pace.quorumTime + 4*quickest
}

// request asks the voucher that should answer soonest, an avoided one only if it must. One that
// lacked the block comes last, until it has had time to repair it.
func (c *catchUp) request(height uint64, b *wantedBlock, headerOnly bool) {
	cost := func(k int) time.Duration {
		return time.Duration(c.sources[k].open+1) * (c.sources[k].took + time.Millisecond)
	}
	freeAt := func(k int) time.Duration {
		if b.lacking.Has(k) && b.timeouts == 0 {
			return c.clock.now + 2*avoidTime
		} else if b.timeouts > 0 {
			return c.sources[k].avoidedUntil // or, once the wait outlasts that, the same two would take turns for ever
		}
		return max(c.sources[k].avoidedUntil, c.clock.now)
	}
	best := -1
	for k := range b.vouchers[b.hash].All() {
		if c.peers.all[k].up && (best < 0 || cmp.Or(cmp.Compare(freeAt(k), freeAt(best)), cmp.Compare(cost(k), cost(best))) < 0) {
			best = k
		}
	}
	if best < 0 {
		return
	}
	b.asking, b.headerOnly, b.source, b.askedAt = true, headerOnly, best, c.clock.now
	b.asked.Add(best)
	c.sources[best].open++
	leftOut := b.here
	if headerOnly {
		leftOut = allParts
	}
	c.peers.send(best, message.Message{Kind: message.GetBlock, Slot: logSlot(height), Digest: packParts(leftOut)})
}

// avoid turns to other peers for the blocks that one was asked for.
func (c *catchUp) avoid(k int) {
	if c.sources[k].avoidedUntil = c.clock.now + avoidTime; c.sources[k].open == 0 {
		return
	}
	for _, b := range c.wanted {
		if b.source == k {
			c.stopAsking(b)
		}
	}
}

func (c *catchUp) stopAsking(b *wantedBlock) {
	if b.asking {
		b.asking = false
		c.sources[b.source].open--
	}
}

// onPiece takes a header or a part of a block above height. It returns the header if that is new.
func (c *catchUp) onPiece(from int, m *message.Message, height uint64) (header *chain.Header) {
	b, isTrue := c.wanted[m.Slot.Number], true
	switch {
	case b == nil || !b.asked.Has(from) || b.complete():
		return nil
	case isLack(m):
		c.onLack(from, b)
		return nil
	case m.Kind == message.Header && b.header == nil && m.Digest == b.hash:
		if header, _ = chain.ParseHeader(m.Payload); header != nil {
			b.header, b.batches = header, make([]*chain.Batch, len(header.Parts))
		}
		isTrue = header != nil
	case m.Kind == message.Header:
		isTrue = m.Digest == b.hash
	case b.header == nil: // the rest of an answer from before a restart
	case m.Index < 0 || m.Index >= len(b.batches) || m.Digest != b.header.Parts[m.Index].Digest:
		isTrue = false
	case c.buffered < maxFetchedBytes || m.Slot.Number == height+1: // or a full buffer would never drain
		isTrue = c.supply(m.Slot.Number, m.Index, m.Payload)
	case b.source == from:
		c.stopAsking(b)
	}
	switch s := &c.sources[from]; {
	case !isTrue:
		c.peers.blame(from, WrongBlock)
		c.avoid(from)
	case b.complete():
		s.took = max(c.clock.now-max(b.askedAt, s.doneAt), s.took-s.took/8)
		s.doneAt = c.clock.now
		c.stopAsking(b)
	case b.headerOnly && b.header != nil:
		c.stopAsking(b)
	}
	return header
}

// onLack turns to another peer for a block. Once all have said so, the deadline sets the pace.
func (c *catchUp) onLack(from int, b *wantedBlock) {
	if b.source == from && b.lacking.Add(from) {
		c.stopAsking(b)
	}
}

// supply adds a part to a block that has its header, and reports false if it is malformed.
func (c *catchUp) supply(height uint64, part int, payload []byte) bool {
	b := c.wanted[height]
	if b.here.Has(part) {
		return true
	}
	batch, err := b.header.ParsePart(part, payload)
	if err != nil {
		return false
	}
	b.batches[part] = batch
	b.here.Add(part)
	b.size += len(payload)
	if c.buffered += len(payload); b.complete() {
		c.stopAsking(b)
	}
	return true
}

// fetched returns a block if all of it is here.
func (c *catchUp) fetched(height uint64) (*chain.Header, []*chain.Batch) {
	if b := c.wanted[height]; b != nil && b.complete() {
		return b.header, b.batches
	}
	return nil, nil
}

// forget ends the search for a block that is now committed.
func (c *catchUp) forget(block *chain.Block) {
	c.blockSize = max(block.Size(), c.blockSize-c.blockSize/16)
	c.drop(block.Height)
}

func (c *catchUp) dropUpTo(height uint64) {
	for h := range c.wanted {
		if h <= height {
			c.drop(h)
		}
	}
}

func (c *catchUp) drop(height uint64) {
	if b := c.wanted[height]; b != nil {
		c.stopAsking(b)
		c.buffered -= b.size
		delete(c.wanted, height)
	}
}
