package replica

import (
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// logState is where a replica stands in the log.
type logState struct {
	chain       *chain.State
	recent      []recentBlock // up to the chain's height
	committedAt time.Duration
	announceAt  time.Duration

	active   uint64 // the highest height that has had a slot
	proposed uint64 // the highest height of an own proposal since the start
	// inherited is the highest height of an own proposal from before a restart. Lower
	// ones may have missed the disk.
	inherited uint64

	heightsChanged bool
	frontier       uint64 // t+1 members, so a correct one, have committed this height
	stable         uint64 // n−t have, so t+1 correct ones can vouch for it

	unapplied      []int // the sizes of the blocks that the application has yet to take
	unappliedBytes int
}

type recentBlock struct {
	hash    chain.Hash
	awaited instance.Set
}

func logSlot(height uint64) message.Slot { return message.Slot{Lane: message.LaneLog, Number: height} }

func (r *Replica) height() uint64 { return r.log.chain.Height() }

// floor is the highest retired height.
func (r *Replica) floor() uint64 { return r.marks.Floors[message.LaneLog] - 1 }

// pipelineBefore is the height one pipeline length before the given one, or 0.
func (r *Replica) pipelineBefore(height uint64) uint64 { return height - min(height, r.w) }

// anchor returns the block that the proposals of an open height build on.
func (r *Replica) anchor(height uint64) recentBlock {
	if height <= r.w {
		return recentBlock{hash: r.cfg.Identity}
	}
	return r.recent(height - r.w)
}

func (r *Replica) recent(height uint64) recentBlock {
	return r.log.recent[len(r.log.recent)-1-int(r.height()-height)]
}

// Applied says that the application has taken the blocks up to height. A replica
// commits only so far ahead of it.
func (r *Replica) Applied(height uint64) {
	l := &r.log
	for len(l.unapplied) > 0 && r.height()-uint64(len(l.unapplied)) < height {
		l.unappliedBytes -= l.unapplied[0]
		l.unapplied = l.unapplied[1:]
	}
}

func (r *Replica) applicationBehind() bool {
	return len(r.log.unapplied) >= MaxUnappliedBlocks || r.log.unappliedBytes >= maxUnappliedBytes
}

// commitBlocks extends the chain, with the one height that comes next, from
// whichever of consensus and catch-up has it first.
func (r *Replica) commitBlocks() {
	for r.err == nil && !r.applicationBehind() {
		next := r.height() + 1
		s, fetched := r.slots[logSlot(next)], r.catchUp.wanted[next]
		var block *chain.Block
		switch {
		case s != nil && s.chosen != nil:
			accepted := make([]*chain.Batch, r.group.N)
			for k := range s.chosen.All() {
				accepted[k] = s.instances[k].verdict.Batch
			}
			block = r.log.chain.Build(accepted)
		case fetched != nil && fetched.complete():
			block, r.err = r.log.chain.Adopt(fetched.header, fetched.batches)
		}
		if block == nil {
			return
		}
		r.onBlock(block)
	}
}

func (r *Replica) onBlock(b *chain.Block) {
	l := &r.log
	l.recent = append(l.recent, recentBlock{b.Hash, b.Awaited})
	l.recent = l.recent[max(len(l.recent)-recentBlocks, 0):]
	l.unapplied = append(l.unapplied, b.Size())
	l.unappliedBytes += b.Size()
	l.committedAt, l.heightsChanged = r.now, true
	r.commit.Group.Blocks = append(r.commit.Group.Blocks, b)
	r.settleProposal(b)
	r.forgetWanted(b)
	r.announceSoon()
}

// retireHeights drops the heights that t+1 correct members have committed, since
// anyone can then fetch them. That is so when n−t members say it. It is also so one
// pipeline length below a committed height, whatever anyone says: n−t members sent
// an AUX there, which a correct one does only with the anchor block on its disk.
//
// Within that length a height stays while a linked member is still at it, since that
// member may lack only one payload, which is much quicker to fetch than the block.
func (r *Replica) retireHeights() {
	if !r.log.heightsChanged {
		return
	}
	r.rankHeights()
	floor := max(min(r.log.stable, r.slowestLinked()), r.pipelineBefore(r.height()))
	for h := r.floor() + 1; h <= floor; h++ {
		if s := r.slots[logSlot(h)]; s != nil {
			r.retire(s)
		}
		r.marks.Floors[message.LaneLog] = h + 1
	}
}
