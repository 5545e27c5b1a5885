package replica

import (
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/store"
)

// A member that has lost votes could contradict them. So it casts none up to its fence, a height
// beyond all at which it may have voted, and until then counts as one of the t faulty members.

func (s *shared) isFenced() bool { return s.marks.Fence > s.height() }

func (r *Replica) isBlank() bool { return r.marks.Fence == store.FenceUnknown }

func (r *Replica) lacksEra() bool { return r.isNew || r.isBlank() }

// lowerFence bounds the heights at which this member voted before it lost its data.
//
// If it had committed height h, then n−2t correct peers have committed h−W, so at
// most 2t−1 peers claim less, and the 2t-th lowest claim is at least h−W. It voted
// up to h+2W at most. Each further claim can only lower the bound, and once all
// correct peers have spoken, no liar can keep it high. That holds within an epoch,
// from its start on.
func (r *Replica) lowerFence() {
	if !r.isFenced() {
		return
	}
	rank := max(2*r.group.T(), 1)
	if r.isBlank() {
		r.learnEra(rank)
	}
	if claims := r.claimsIn(r.marks.Era.ID); len(claims) >= rank && !r.isOutdated() {
		if fence := max(max(claims[rank-1], r.peers.epoch.Since)+3*r.w, r.height()); fence < r.marks.Fence {
			r.marks.Fence, r.commit.Write = fence, true
		}
	}
	if r.marks.Fence == r.height() && r.votes {
		r.streams.passFence()
	}
}

// claimsIn returns the heights of an era's peers, in ascending order. Peers that are fenced
// too have no say: with more than t of them, the bound would be too low.
func (r *Replica) claimsIn(era uint32) (heights []uint64) {
	for k := range r.peers.linked.All() {
		if p := &r.peers.all[k]; !p.said.Fenced && !p.said.Blank && p.said.Era == era {
			heights = append(heights, p.height)
		}
	}
	slices.Sort(heights)
	return heights
}

// learnEra enters the era of so many peers, if they have one in common, and parts from the rest.
func (r *Replica) learnEra(count int) {
	for k := range r.peers.linked.All() {
		if era := r.peers.all[k].said.Era; r.lacksEra() && len(r.claimsIn(era)) >= count {
			if r.isNew, r.marks.Fence, r.commit.Write = false, min(r.marks.Fence, maxHeight), true; era != 0 {
				r.marks.Era = store.Era{ID: era}.With(r.cfg.Group.Self, store.Rejoined)
			}
		}
	}
	for k := range r.peers.linked.All() {
		r.meet(k, new(r.peers.all[k].said))
	}
}

// heedWitness takes a peer's word for the height that this member has claimed before. Claims are on
// disk before they leave. So if t+1 peers, and thus a correct one, know of more than this member
// has, its data folder is an older copy, and it rejoins from there.
func (r *Replica) heedWitness(k int, claimed uint64) {
	ps := r.peers
	if claimed <= r.height() || r.isFenced() || !r.isDurable() {
		return
	}
	if ps.witnesses.Add(k); ps.witnesses.Len() < r.group.OneCorrect() {
		return
	}
	ps.witnesses, ps.putBackTo = instance.Set{}, new(r.height())
	r.marks.Fence, r.commit.Write = maxHeight, true
	for s := range r.heights(r.floor()) {
		r.slots.retire(s)
	}
}

// approachFence asks the peers to run the heights up to the fence, which an idle
// cluster would never reach.
func (r *Replica) approachFence() {
	if r.isFenced() && !r.isBlank() {
		r.invite(r.marks.Fence)
	}
}
