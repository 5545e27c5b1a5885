package replica

import (
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// farewell serves the member that has just left its last blocks, for as long as its session lasts.
// Without them it could give no receipts for its last transactions, nor vouch for them to the others.
type farewell struct {
	member  int
	last    uint64
	vouched uint64
	serves  int // since the last Flush
	outbox  []message.Message
}

// Leaver returns the member that has left at the start of the trusted epoch, while that is not settled.
// It is still linked with, and gets nothing but a farewell.
func (m Membership) Leaver() (leaver chain.Member, ok bool) {
	if m.Settled != m.Trusted.Before {
		return leaver, false
	}
	return m.Trusted.Leaver()
}

// bidFarewell begins one for a member with a session, if that has left at the start of an epoch.
func (r *Replica) bidFarewell(member int, e *chain.Epoch) {
	if leaver, ok := e.Leaver(); !ok || leaver.Number != member {
		return
	}
	era := r.marks.Era
	status := message.Standing{Height: e.Since, Head: message.Tag(e.Hash), Blank: r.lacksEra(), Era: era.ID, Copy: era.Copy(r.cfg.Group.Self)}.Status()
	status.Epoch = e.Number
	r.farewell = &farewell{member: member, last: e.Since, outbox: []message.Message{status}}
}

func (f *farewell) receive(msgs []message.Message) (serves []Serve) {
	for _, m := range msgs {
		switch height := m.Slot.Number; {
		case height > f.last || f.serves >= MaxFetches:
		case m.Kind == message.GetBlock && height > 0:
			serves, f.serves = append(serves, Serve{Peer: f.member, Height: height, leftOut: unpackParts(m.Digest)}), f.serves+1
		case m.Kind == message.Status:
			if from, to := max(f.vouched, height)+1, min(f.last, height+VouchWindow); from <= to {
				serves, f.vouched, f.serves = append(serves, Serve{Peer: f.member, Height: from, Hashes: int(to + 1 - from)}), to, f.serves+1
			}
		}
	}
	return serves
}

func (f *farewell) flush(c *Commit) {
	if f.serves = 0; f.outbox != nil {
		c.To, c.Sends, f.outbox = append(c.To[:len(c.Sends):len(c.Sends)], f.member), append(c.Sends, f.outbox), nil
	}
}
