package replica

import "github.com/dbft/dbft/internal/message"

func (r *Replica) announceSoon() {
	if r.announceAt == 0 {
		r.announceAt = r.clock.now + announceDelay
	}
}

// announce tells a peer this node's standing, and the hashes that the peer lacks.
// Packets are the cost, so a new height waits a little for a frame to travel in.
func (r *Replica) announce(k int, now bool) {
	p := &r.peers.all[k]
	if !p.up {
		return
	}
	standing := message.Standing{Height: r.height(), Fenced: r.isFenced(), Stranded: r.isStranded()}
	if !now && len(p.outbox) == 0 && p.told != nil && p.told.Stranded == standing.Stranded {
		return
	}
	if p.told == nil || *p.told != standing {
		p.told = new(standing)
		r.peers.send(k, standing.Status())
	}
	from, to := max(p.vouched, p.height)+1, min(r.height(), p.height+VouchWindow)
	if from > to || !r.peers.linked.Has(k) {
		return
	}
	p.vouched = to
	if end := min(to+1, r.history.oldest()); from < end {
		r.commit.Serves = append(r.commit.Serves, Serve{Peer: k, Height: from, Hashes: int(end - from)})
		from = end
	}
	for ; from <= to; from++ {
		r.peers.send(k, message.Message{Kind: message.Vouch, Slot: logSlot(from), Digest: r.history.at(from).Hash})
	}
}

func (r *Replica) onStatus(k int, m *message.Message) {
	if before, isFirst := r.peers.onStatus(k, message.StandingIn(m), r.clock.now); isFirst {
		r.forEachSlot(func(s *slot) { r.slots.resend(s, k, 0) })
	} else if r.peers.all[k].height > before {
		for s := range r.heights(max(before+2*r.w, r.floor())) {
			r.slots.resend(s, k, 0)
		}
	}
	r.lowerFence()
	r.streams.recheckLinks()
	r.announceSoon()
}
