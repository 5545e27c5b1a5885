package replica

import (
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/reduction"
)

// sealBatches broadcasts what the pool holds, as far as that is due. A batch that can ride
// along with a proposal need not wait for the spacing.
func (r *Replica) sealBatches(spacing time.Duration) {
	self, s := r.group.Self, &r.sender
	if r.isFenced() || !r.peers.canVote() || r.chain.HasEnded() {
		return
	}
	items, approval := r.nextItems()
	hasItems := items != chain.Items{}
	mayHaveUsed := !s.closing && (s.sealed < s.tail || hasItems) && r.streams.mayHaveEchoed(self, s.next)
	if mayHaveUsed || s.shouldClose(r.clock, r.peers.voters) {
		s.closing = true
		r.streams.broadcast(chain.Closing(r.streams.next(self)), nil)
	}
	if hasItems && s.hasRoom() {
		r.approvals.sent, r.approvals.pending = approval, new(s.next)
		r.streams.broadcast(s.sealItems(items, r.clock.now))
	}
	for r.mayCommitMore() && s.wantsBatch(r.clock, spacing, r.pace.quick()) {
		r.streams.broadcast(s.seal(r.clock.now))
	}
}

// mayCommitMore reports whether a new batch could commit in this epoch. One that is too late would be on
// the links ahead of its own copy. A leaver has no next epoch, so it leaves its batches all the last heights.
func (r *Replica) mayCommitMore() bool {
	last := r.at(r.lastHeight())
	return (last == nil || !last.open) && !r.isLeaving()
}

// atOnce is how many heights this node starts without waiting for the first. Each costs the
// cluster n³ votes, so a large one runs few.
func (r *Replica) atOnce() uint64 { return min(uint64(max(lightInstances/r.group.N, 2)), r.w) }

// openHeights opens, in order, the heights that this node has a reason for. An idle cluster
// opens none, and faulty members cannot change that by much.
func (r *Replica) openHeights() {
	last, first := min(r.height()+r.w, r.lastHeight()), max(r.floor(), r.marks.Fence)
	if first >= last {
		return
	}
	var followed uint64
	for s := range r.heights(first) {
		if s.id.Number <= last && !s.open && r.follows(s) {
			followed = s.id.Number
		}
	}
	for h := first + 1; h <= last; h++ {
		switch s := r.at(h); {
		case s != nil && s.open:
		case s != nil && h <= followed:
			r.open(s)
		case r.isOver(h):
		case h > followed && !r.wantsHeight(h):
			return
		case s == nil:
			r.open(r.addHeight(h))
		default:
			r.open(s)
		}
	}
}

// isOver reports whether a correct member has committed a height.
func (r *Replica) isOver(height uint64) bool { return height <= max(r.height(), r.peers.frontier) }

// follows reports whether to open a height because others have. A correct member is among t+1.
// One member's word is taken only while empty blocks are few: it may be rejoining, or have named
// a batch that is here, and waiting for that to be delivered would cost two message delays.
func (r *Replica) follows(s *slot) bool {
	if s.joined.Len() >= r.group.OneCorrect() || s.wasOpen {
		return true
	}
	worthIt := s.invited
	for k := range s.joined.All() {
		for _, name := range s.instances[k].announced {
			if name.Member != k || name.Closes() || r.anchor(s.id.Number).Excluded.Has(k) || r.isCovered(k, name.Last+1) {
				continue
			}
			if s.id.Number == r.height()+1 && r.streams.isDeliveredUpTo(name) && r.streams.all[k].find(name.Last).hasTxs() {
				return true
			}
			worthIt = worthIt || r.streams.isValid(k, name.Last)
		}
	}
	return worthIt && r.pace.mayRiskEmptyBlock(r.clock, r.w)
}

// isCovered reports whether the chain or a running height takes a stream up to a number.
func (r *Replica) isCovered(k int, end uint64) bool {
	for s := range r.heights(r.height()) {
		if s.open && s.covered[k] >= end {
			return true
		}
	}
	return r.streams.next(k) >= end
}

// wantsHeight reports whether this node sees a reason of its own to open a height now.
func (r *Replica) wantsHeight(h uint64) bool {
	if !r.peers.canVote() || h > r.height()+r.atOnce() {
		return false
	}
	hasChores := false
	var batches []*broadcast
	for k := range r.group.N {
		switch name, ok := r.nameOf(k, h); {
		case !ok || r.isCovered(k, name.Last+1):
		case name.Closes():
			hasChores = true
		default:
			for end := name.Last + 1; !r.isCovered(k, end); end-- {
				if b := r.streams.all[k].find(end - 1); b.hasTxs() {
					batches = append(batches, b)
				} else {
					hasChores = true
				}
			}
		}
	}
	for k := range r.history.head().Excluded.All() {
		hasChores = hasChores || !r.anchor(h).Excluded.Has(k) // better empty heights wait for it than transactions
	}
	return (r.lastHeight() != never || r.areDue(batches, h) || hasChores && r.pace.mayRiskEmptyBlock(r.clock, r.w)) &&
		(h == r.height()+1 || r.clock.due(r.pace.openedAt+r.pace.spacing(r.atOnce())))
}

// areDue reports whether some batches are worth a height. That costs n³ votes, for one batch as for
// many, so large ones use their slack to wait for those that are under way. In a large cluster they
// also wait for those that the receipts of the running heights will bring. In a small one that
// would save little, and cost up to four message delays. In a tiny one no wait pays.
func (r *Replica) areDue(batches []*broadcast, h uint64) bool {
	longest := time.Duration(r.group.N*r.group.N*r.group.N) * waitPerVote
	areUnderWay := len(batches) > 0 && r.streams.areUnderWay()
	return slices.ContainsFunc(batches, func(b *broadcast) bool {
		if r.group.N < largeCluster {
			return !areUnderWay || r.group.N <= tinyCluster || r.clock.due(b.deliveredAt+min(b.slack, longest))
		}
		since, wait := r.committedAt, r.pace.quorumTime/4
		switch {
		case h > r.height()+1:
			since, wait = max(b.startedAt, b.deliveredAt), 2*r.pace.quorumTime
		case !b.delivered:
			return true
		case areUnderWay:
			since, wait = max(since, b.deliveredAt), b.slack
		}
		return r.clock.due(since + min(wait, longest, slowestTransfer(len(b.held.Payload)-smallPayload)))
	})
}

// nameOf returns what a proposal for a height would name of a stream, if anything.
//
// Others give up on an early proposal if it keeps them waiting. So a member names nothing early
// after one of its proposals was left out. Were all correct ones left out, the next would not be.
func (r *Replica) nameOf(k int, h uint64) (name chain.Name, ok bool) {
	end := r.streams.all[k].ripe
	if k == r.group.Self && !r.wasLeftOut && !r.anchor(h).Excluded.Has(k) && r.sender.isQuick(r.clock.now, r.pace.quick()) && !r.streams.waitsForLink() {
		end = max(end, r.sender.next)
	}
	return chain.Name{Member: k, Last: end - 1}, end > r.streams.next(k)
}

func (r *Replica) open(s *slot) {
	h := s.id.Number
	s.open, s.openedAt, s.excluded = true, r.clock.now, r.anchor(h).Excluded
	r.pace.openedAt = r.clock.now
	if !s.proposed && !r.isOver(h) && !s.excluded.Has(r.group.Self) {
		r.propose(s)
	}
	// Once the network is timely all correct members are linked, so this guess leaves none of them out.
	var absent instance.Set
	for k := range r.group.N {
		if k != r.group.Self && !r.peers.voters.Has(k) && !s.excluded.Has(k) && !s.waiting.Has(k) {
			absent.Add(k)
		}
	}
	r.slots.reduce(s, func(out *reduction.Output) { s.reduction.Absent(absent, out) })
	for k := range s.excluded.All() {
		s.waiting.Remove(k)
		r.slots.decide(s, k, &instance.RoundBit{Bit: 0})
		s.recount()
	}
	for k := range s.instances {
		r.slots.heedOpposition(s, k)
	}
	r.advanceHeight(s)
}

func (r *Replica) propose(s *slot) {
	r.sealBatches(0)
	p := chain.Proposal{Anchor: r.anchor(s.id.Number).Hash, Complaints: r.pace.complaints(r.chain.Displaceable()), Clock: r.clocks.wall}
	for k := range r.group.N {
		if name, ok := r.nameOf(k, s.id.Number); ok {
			p.Names = append(p.Names, name)
			p.Early = p.Early || !r.streams.isDeliveredUpTo(name)
		}
	}
	s.announce(r.group.Self, p.Names)
	s.proposedAt = r.clock.now
	r.slots.broadcast(s, p.Encode())
}
