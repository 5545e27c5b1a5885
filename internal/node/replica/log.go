package replica

import (
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// application follows how far the application is behind the chain.
type application struct {
	applied uint64
	sizes   []int // of the blocks that it has yet to take, if MaxUnapplied bounds them
	bytes   int
}

// Applied says that the application has taken the blocks up to height.
func (r *Replica) Applied(height uint64) {
	a := &r.application
	for a.applied = height; uint64(len(a.sizes)) > minus(r.height(), height); a.sizes = a.sizes[1:] {
		a.bytes -= a.sizes[0]
	}
}

func (r *Replica) waitsForApplication() bool {
	return r.cfg.MaxUnapplied > 0 && r.application.bytes >= r.cfg.MaxUnapplied
}

// commitBlocks extends the chain, with the one height that comes next, from
// whichever of consensus and catch-up has it first.
func (r *Replica) commitBlocks() {
	for r.followEpochs(); r.err == nil && !r.waitsForApplication(); r.followEpochs() {
		s := r.at(r.height() + 1)
		if s != nil && s.open {
			r.advanceHeight(s)
		}
		var block *chain.Block
		if s != nil && s.chosen != nil {
			accepted := make([]*chain.Proposal, r.group.N)
			for k := range s.chosen.All() {
				accepted[k] = s.instances[k].verdict.Proposal
			}
			block = r.chain.Build(accepted, r.streams.batch)
		} else if header, batches := r.fetchedBlock(); header != nil {
			r.turn()
			block, r.err = r.chain.Adopt(header, batches)
		}
		if block == nil {
			return
		}
		if s != nil && s.open {
			r.pace.onBlock(&block.Header, r.clock.now)
		}
		r.onBlock(block)
	}
}

func (r *Replica) onBlock(b *chain.Block) {
	wasFenced := r.isFenced()
	r.history.add(r.chain.Anchor())
	if a := &r.application; r.cfg.MaxUnapplied > 0 {
		a.sizes, a.bytes = append(a.sizes, b.Size()), a.bytes+b.Size()
	}
	if r.isOutdated() && b.Next != nil {
		r.onEpochEnd(wasFenced)
	}
	r.committedAt, r.peers.changed = r.clock.now, true
	r.commit.Group.Blocks = append(r.commit.Group.Blocks, b)
	if r.votes {
		if b.Height == r.marks.Fence {
			r.streams.passFence()
		}
		r.commit.Finished = append(r.commit.Finished, r.sender.onBlock(b, r.chain, r.streams.next(r.group.Self), r.clock.now)...)
		r.streams.commit(&b.Header)
	}
	r.keeper.onBlock(b)
	r.compareVouches(b.Height)
	r.catchUp.forget(b)
	r.announceSoon()
	// No height may outlive the anchors that it needs, however many blocks come at once.
	r.retireUpTo(minus(b.Height, r.w))
}

// retireHeights drops the heights that t+1 correct members have committed, since
// anyone can then fetch them. That is so when n−t members say it. It is also so one
// pipeline length below a committed height, whatever anyone says: n−t members sent
// an AUX there, which a correct one does only with the anchor block on its disk.
//
// Within that length a height stays while a linked member is still at it, since that
// member may lack only one payload, which is much quicker to fetch than the block. That is a
// courtesy, which a faulty member must not use to keep a stream clogged.
func (r *Replica) retireHeights() {
	if r.peers.changed {
		r.peers.rank(r.height())
		slowest := append(r.peers.claims(), r.height())[0]
		r.retireUpTo(min(r.peers.stable, slowest, r.height()))
	}
	if r.streams.areClogged() {
		r.retireUpTo(min(r.peers.stable, r.height()))
	}
}

// retireUpTo drops heights, and the broadcasts that they have committed or closed.
func (r *Replica) retireUpTo(floor uint64) {
	if floor <= r.floor() {
		return
	}
	for h := r.floor() + 1; h <= floor; h++ {
		if s := r.at(h); s != nil {
			r.slots.retire(s)
		}
	}
	if r.marks.Floors[message.LaneLog] = floor + 1; r.votes {
		r.marks.Streams = r.history.at(floor).Next
		r.streams.retire(r.marks.Streams)
	}
}

// fetchBlocks asks for the blocks that consensus will not bring, or not soon.
func (r *Replica) fetchBlocks() {
	hasNoWayOn := r.catchUp.vouchersOf(r.height()+1).Len() == 0 && r.jump.transfer == nil
	for _, known := range r.descent.advance(r.committedAt, hasNoWayOn) {
		r.catchUp.trust(known.height, known.hash)
	}
	next, ok := r.catchUp.trustedSince(r.height() + 1)
	if !ok || r.isNew {
		return
	}
	upTo := r.height()
	holders := &r.streams.holders
	stalled := r.areAhead() || r.clock.due(max(next, r.committedAt, holders.answeredAt)+stallDelay+r.pace.quorumTime+holders.transferTime(false))
	for h := range r.catchUp.window(r.height()) {
		// Votes travel ahead of hashes, so if too few have come, no more will.
		if s := r.at(h); stalled || s == nil || s.heard.Len()+1 < r.group.Quorum() {
			upTo = h
		}
	}
	r.catchUp.ask(r.height(), upTo, r.votes && r.streams.holdsAny())
}

// onBlockPiece takes a header or a part. The parts that are here already need not be fetched.
func (r *Replica) onBlockPiece(from int, m *message.Message) {
	header := r.catchUp.onPiece(from, m, r.height())
	if header == nil || !r.votes {
		return
	}
	for i := range header.Parts {
		if payload := r.streams.payloadOf(&header.Parts[i]); payload != nil {
			r.catchUp.supply(m.Slot.Number, i, payload)
		}
	}
}
