package replica

import "github.com/dbft/dbft/internal/node/machine"

// spareInboxes passes the memory for events from machine to machine. If each kept
// its own, a height would hold room for n² votes until it retires.
type spareInboxes struct {
	inboxes [][]machine.Event
	room    int
}

func (s *spareInboxes) put(inbox []machine.Event) {
	if s.room+cap(inbox) <= maxSpareEvents {
		clear(inbox)
		s.inboxes, s.room = append(s.inboxes, inbox[:0]), s.room+cap(inbox)
	}
}

func (s *spareInboxes) get() (inbox []machine.Event) {
	if last := len(s.inboxes) - 1; last >= 0 {
		inbox, s.inboxes[last] = s.inboxes[last], nil
		s.inboxes, s.room = s.inboxes[:last], s.room-cap(inbox)
	}
	return inbox
}
