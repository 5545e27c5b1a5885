package replica

import (
	"cmp"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/store"
)

// Commit is all that a replica has to show to the world since the last one. The
// driver first appends Group to the store, if Write is set, and only then carries
// out the rest: no vote, claim or receipt may outrun the disk.
type Commit struct {
	Write bool
	Group store.Group

	// Sends holds the messages for each peer, by member number, or is nil.
	Sends [][]message.Message
	// Serves are blocks to send with [BlockMessages], as fast as the peer reads.
	Serves []Serve
	// Finished are the submissions whose last transaction is in Group.Blocks.
	Finished []*Submission
	Results  []Result
	// Faults are the first few that were seen. Status counts them all.
	Faults []instance.Fault
}

// Serve is a peer's request for a block.
type Serve struct {
	Peer   int
	Height uint64
}

// Flush returns what is pending, or nil. Call Tasks before it.
func (r *Replica) Flush() *Commit {
	if r.err != nil {
		return nil
	}
	remaining := 0
	for _, s := range r.unflushed {
		remaining += len(s.unsent)
	}
	for _, s := range r.unflushed {
		own := len(s.unsent)
		r.flushSlot(s, remaining)
		remaining -= own
	}
	clear(r.unflushed)
	r.unflushed = r.unflushed[:0]

	announceNow := r.log.announceAt != 0 && r.log.announceAt <= r.now
	if announceNow {
		r.log.announceAt = 0
	}
	c := &r.commit
	for k := range r.peers {
		p := &r.peers[k]
		p.serves = 0
		r.announce(p, announceNow)
		if len(p.outbox) > 0 {
			if c.Sends == nil {
				c.Sends = make([][]message.Message, len(r.peers))
			}
			c.Sends[k], p.outbox = p.outbox, nil
		}
	}
	c.Group.Marks = r.marks
	c.Write = c.Write || len(c.Group.Votes)+len(c.Group.Blocks) > 0
	if !c.Write && len(c.Sends)+len(c.Serves)+len(c.Results)+len(c.Faults) == 0 {
		return nil
	}
	flushed := *c
	*c = Commit{}
	return &flushed
}

// send queues a machine's vote. One for everyone is journalled, and kept to be sent again.
func (r *Replica) send(s *slot, to int, m message.Message) {
	if m.Kind == message.Fetch {
		r.peers[to].asking.add(m) // the machine asks again in a new session
		return
	}
	if to != instance.Everyone {
		r.peers[to].send(m)
		return
	}
	if len(s.unsent) == 0 {
		r.unflushed = append(r.unflushed, s)
	}
	s.unsent = append(s.unsent, m)
	r.noteOwnVote(s, &m)
}

func (r *Replica) noteOwnVote(s *slot, m *message.Message) {
	if m.Kind == message.Aux {
		s.reach[r.group.Self] = max(s.reach[r.group.Self], m.Round)
		s.instances[m.Index].round = max(s.instances[m.Index].round, m.Round)
	}
}

// flushSlot sizes the outboxes for all the remaining votes of this Flush, so that each grows once.
func (r *Replica) flushSlot(s *slot, remaining int) {
	// In this order, votes of one kind for many instances travel as a bit set.
	slices.SortFunc(s.unsent, func(a, b message.Message) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Round, b.Round),
			cmp.Compare(a.Bits, b.Bits), cmp.Compare(a.Index, b.Index))
	})
	r.commit.Group.Votes = append(r.commit.Group.Votes, s.unsent...)
	first := len(s.sent)
	for _, m := range s.unsent {
		s.keep(m)
	}
	s.unsent = nil
	for k := range r.peers {
		if p := &r.peers[k]; r.inWindowOf(p, s.id) {
			p.outbox = slices.Grow(p.outbox, remaining+2) // and a Status and a Vouch
			for _, m := range s.sent[first:] {
				if m.Round <= s.reach[k]+RoundWindow {
					p.outbox = append(p.outbox, m)
				}
			}
		}
	}
}

// keep remembers an own vote in the form in which it travels.
func (s *slot) keep(m message.Message) {
	if !m.Kind.HasPayload() {
		m.Payload = nil
	}
	s.sent = append(s.sent, m)
	s.lastRound = max(s.lastRound, m.Round)
}

// resend sends a peer this node's votes from a round on, as far as its windows go.
func (r *Replica) resend(s *slot, k, fromRound int) {
	p := &r.peers[k]
	if !r.inWindowOf(p, s.id) {
		return
	}
	for _, m := range s.sent {
		switch {
		case m.Round < fromRound || m.Round > s.reach[k]+RoundWindow:
		case m.Kind == message.Init && s.id.Lane != message.LaneLog:
			p.resending.add(m)
		default:
			p.send(m)
		}
	}
}

// inWindowOf reports whether a peer is sure to accept votes for a slot, and may need them.
func (r *Replica) inWindowOf(p *peer, id message.Slot) bool {
	return p.known && (id.Lane != message.LaneLog || id.Number <= p.height+2*r.w && id.Number+r.w > p.height)
}

func (r *Replica) announceSoon() {
	if r.log.announceAt == 0 {
		r.log.announceAt = r.now + announceDelay
	}
}

// announce tells a peer this node's height, and the hashes that the peer lacks.
// Packets are the cost, so a new height waits a little for a frame to travel in.
func (r *Replica) announce(p *peer, now bool) {
	status := message.Message{Kind: message.Status, Slot: logSlot(r.height())}
	if r.pool.starving {
		status.Kind = message.Starving
	}
	if !p.up || !now && len(p.outbox) == 0 && p.told.Kind == status.Kind {
		return
	}
	if p.told.Kind != status.Kind || p.told.Slot != status.Slot {
		p.told = status
		p.send(status)
	}
	if p.known {
		r.vouch(p)
	}
}
