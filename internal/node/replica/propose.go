package replica

import (
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/reduction"
)

// openHeights opens, in order, the heights whose anchors are committed and that
// some member wants. An idle cluster opens none.
func (r *Replica) openHeights() {
	if r.marks.Fence >= r.height()+r.w {
		return
	}
	for h := max(r.floor(), r.marks.Fence) + 1; h <= r.height()+r.w; h++ {
		s := r.slots[logSlot(h)]
		switch {
		case s != nil:
		case r.isOver(h):
			continue
		case h < r.log.active || r.wantsHeight(h):
			s = r.newSlot(logSlot(h))
		default:
			return
		}
		if !s.open {
			r.open(s)
		}
	}
}

// isOver reports whether a correct member has committed a height.
func (r *Replica) isOver(height uint64) bool { return height <= max(r.height(), r.log.frontier) }

// wantsHeight reports whether this member's transactions call for a new height now.
// While others are running, new ones are spread evenly over a height's duration:
// the pipeline would else fill at once with tiny batches, and then stand still.
func (r *Replica) wantsHeight(h uint64) bool {
	awaited := r.anchor(h).awaited.Has(r.group.Self)
	waiting := r.pool.bytesFrom(r.pool.cursor(awaited))
	return waiting > 0 && r.mayNumberTxs() && r.linked() >= r.group.Quorum() &&
		(awaited || h == r.height()+1 || waiting >= r.cfg.BatchSize || r.maySpendHeight(h))
}

// maySpendHeight reports whether a height may be opened for less than a full batch. It
// costs the cluster n³ votes all the same, so a large one runs few such heights at once.
func (r *Replica) maySpendHeight(h uint64) bool {
	atOnce := min(uint64(max(lightInstances/r.group.N, 2)), r.w)
	return h <= r.height()+atOnce && r.due(r.pace.nextHeight(atOnce))
}

// mayNumberTxs reports whether all proposals from before a restart are settled.
// Until then, the number of this member's next transaction is not known.
func (r *Replica) mayNumberTxs() bool { return r.height() >= max(r.log.inherited, r.marks.Fence) }

func (r *Replica) open(s *slot) {
	h := s.id.Number
	s.open, s.openedAt, s.awaited = true, r.now, r.anchor(h).awaited
	r.pace.openedAt = r.now
	if !s.proposed && h > r.log.proposed && !r.isOver(h) {
		r.propose(s)
	}
	var absent instance.Set
	for k := range r.peers {
		if r.isAbsent(k) && !s.awaited.Has(k) && s.instances[k].delivery == nil {
			absent.Add(k)
		}
	}
	r.reduce(s, func(out *reduction.Output) { s.reduction.Absent(absent, out) })
	for k := range s.instances {
		if s.instances[k].delivery != nil {
			r.onDelivery(s, k)
		}
		if s.instances[k].binValues.Has(0) {
			r.reduce(s, func(out *reduction.Output) { s.reduction.Opposed(k, out) })
		}
	}
}

// propose broadcasts this member's batch, which is empty if it has nothing to add.
func (r *Replica) propose(s *slot) {
	h := s.id.Number
	r.log.proposed = h
	preamble := chain.Preamble{Anchor: r.anchor(h).hash, Starving: r.worthWaitingFor()}
	p := proposal{height: h, awaited: s.awaited.Has(r.group.Self)}
	var runs [][]byte
	if r.mayNumberTxs() {
		p.from = r.pool.cursor(p.awaited)
		runs, p.count = r.pool.take(p.from, r.cfg.BatchSize)
		preamble.First = r.log.chain.Next(r.group.Self) + p.from - r.pool.head
	}
	p.payload = chain.EncodeBatch(preamble, p.count, runs...)
	r.pool.proposals = append(r.pool.proposals, p)
	r.broadcastValue(s, p.payload)
}

func (r *Replica) broadcastValue(s *slot, payload []byte) {
	s.proposed, s.proposalSize = true, len(payload)
	r.post(r.rb(s, r.group.Self), machine.Event{Type: machine.Proposed, Vote: instance.Vote{Payload: payload}})
}
