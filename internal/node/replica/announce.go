package replica

import (
	"slices"

	"github.com/dbft/dbft/internal/message"
)

func (r *Replica) announceSoon() {
	if r.announceAt == 0 {
		r.announceAt = r.clock.now + announceDelay
	}
}

// announce tells a peer this node's standing, and the hashes of blocks and states that the peer lacks.
// Packets are the cost, so a new height waits a little for a frame to travel in.
func (r *Replica) announce(k int, now bool) {
	p := &r.peers.all[k]
	if !p.up || p.told != nil && (p.rift != "" || !now && len(p.outbox) == 0 && p.told.Stranded == r.isStranded()) {
		return
	}
	switch standing := r.standingFor(k); {
	case p.told == nil: // the peer judges by it whether to take the rest
		p.linkedAt = r.height()
		p.told, p.outbox = new(standing), slices.Insert(p.outbox, 0, standing.Status())
	case *p.told != standing:
		p.told, p.outbox = new(standing), append(p.outbox, standing.Status())
	}
	if r.peers.linked.Has(k) {
		r.vouchTo(k)
		r.states.tell(k)
	}
}

func (r *Replica) standingFor(k int) message.Standing {
	p, era := &r.peers.all[k], r.marks.Era
	return message.Standing{
		Height: r.height(), Head: message.Tag(r.history.head().Hash),
		Fenced: r.isFenced(), Stranded: r.isStranded(), Blank: r.lacksEra(), Era: era.ID, Copy: era.Copy(r.cfg.Group.Self),
		YourCopy: era.Copy(r.peers.numbers[k]), YourHeight: p.highestBefore, Forked: p.rift == otherChain,
	}
}

func (r *Replica) vouchTo(k int) {
	p := &r.peers.all[k]
	// The hash at the peer's height is only on disk, so the peer has to compare the two.
	if !p.probed && p.height > 0 && p.height < r.history.oldest() {
		p.probed, r.commit.Serves = true, append(r.commit.Serves, Serve{Peer: r.peers.numbers[k], Height: p.height, Hashes: 1})
	}
	from, to := max(p.vouched, p.height)+1, min(r.height(), p.height+VouchWindow)
	if from > to {
		return
	}
	p.vouched = to
	if end := min(to+1, r.history.oldest()); from < end {
		r.commit.Serves = append(r.commit.Serves, Serve{Peer: r.peers.numbers[k], Height: from, Hashes: int(end - from)})
		from = end
	}
	for ; from <= to; from++ {
		r.peers.send(k, message.Message{Kind: message.Vouch, Slot: logSlot(from), Digest: r.history.at(from).Hash})
	}
}

func (r *Replica) onStatus(k int, m *message.Message) {
	standing := message.StandingIn(m)
	if !r.meet(k, &standing) {
		return
	}
	before, isFirst := r.peers.onStatus(k, standing, r.clock.now)
	if isFirst {
		if r.heedWitness(k, standing.YourHeight); standing.Fenced {
			r.catchUp.withdraw(k) // it may have given up another chain
		}
	}
	if r.votes && r.peers.admitVoter(k) {
		r.forEachSlot(func(s *slot) { r.slots.resend(s, k, 0) })
	} else if r.peers.all[k].height > before {
		for s := range r.heights(max(before+2*r.w, r.floor())) {
			r.slots.resend(s, k, 0)
		}
	}
	if r.isNew {
		r.learnEra(r.group.OneCorrect())
	}
	r.lowerFence()
	r.streams.recheckLinks()
	r.announceSoon()
}
