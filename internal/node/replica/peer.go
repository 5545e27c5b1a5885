package replica

import (
	"errors"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/machine"
)

// peer is what a replica knows of another member.
type peer struct {
	session
	height       uint64 // committed, by its own account
	lastProposal uint64 // the highest height of an INIT from it
	faults       map[instance.FaultKind]uint64

	// Whether votes were dropped for slots that this node had not joined.
	dropped        [message.LaneBV + 1]bool
	highestDropped [message.LaneBV + 1]uint64

	withheld     withheld
	failedWaits  int
	ignoredUntil time.Duration // not waited for until then
	avoidedUntil time.Duration // not asked for blocks until then
	fetches      int           // blocks that it has been asked for
	serves       int           // blocks that it has asked for since the last Flush
}

// session is the part of a peer's state that starts afresh with each connection.
type session struct {
	up       bool
	known    bool // it has said its height
	starving bool

	outbox  []message.Message
	told    message.Message // the last Status sent
	vouched uint64
	invited uint64 // the last height that a fenced node asked it to run

	asking, resending transfers
}

func (p *peer) send(m message.Message) {
	if p.up {
		p.outbox = append(p.outbox, m)
	}
}

// Up starts a session with a peer. Votes follow once it has said its height.
func (r *Replica) Up(k int) {
	r.peers[k].session = session{up: true}
	r.forEachSlot(func(s *slot) {
		s.reach[k] = 0
		s.resent.Remove(k)
		for i := range s.instances {
			if c := s.instances[i].rb; c != nil {
				r.post(c, machine.Event{Type: machine.Reconnected, Peer: k})
			}
		}
	})
}

// Down ends a session.
func (r *Replica) Down(k int, cause error) {
	r.peers[k].session = session{}
	r.log.heightsChanged = true
	if r.peers[k].fetches > 0 {
		r.avoid(k) // or one that keeps reconnecting would be asked for ever
	}
	switch {
	case errors.Is(cause, message.ErrBadFrame):
		r.blame(k, BadFrame)
	case errors.Is(cause, message.ErrBacklog):
		r.blame(k, NotReading)
	}
}

func (r *Replica) onStatus(k int, m *message.Message) {
	p := &r.peers[k]
	p.starving = m.Kind == message.Starving
	height := min(m.Slot.Number, maxHeight)
	switch {
	case !p.known:
		p.known, p.height = true, height
		r.forEachSlot(func(s *slot) {
			r.resend(s, k, 0)
			if s.id.Lane == message.LaneRB { // a mere listener has no vote to draw a RETIRED
				p.send(message.Message{Kind: message.Join, Slot: s.id})
			}
		})
		r.lowerFence()
	case height > p.height:
		oldLimit := p.height + 2*r.w
		p.height = height
		for h := max(oldLimit, r.floor()) + 1; h <= r.log.active; h++ {
			if s := r.slots[logSlot(h)]; s != nil {
				r.resend(s, k, 0)
			}
		}
	}
	r.log.heightsChanged = true
	r.announceSoon()
}

// maxHeight keeps sums with a peer's claim from overflowing.
const maxHeight = 1 << 62

// forEachSlot visits the slots in a fixed order, which a map's would not be.
func (r *Replica) forEachSlot(visit func(*slot)) {
	for h := r.floor() + 1; h <= r.log.active; h++ {
		if s := r.slots[logSlot(h)]; s != nil {
			visit(s)
		}
	}
	for lane, numbers := range r.lanes {
		for _, number := range numbers {
			visit(r.slots[message.Slot{Lane: message.Lane(lane), Number: number}])
		}
	}
}

// rankHeights works out what the members' heights prove.
func (r *Replica) rankHeights() {
	r.log.heightsChanged = false
	heights := make([]uint64, len(r.peers))
	for k := range r.peers {
		heights[k] = r.peers[k].height
	}
	heights[r.group.Self] = r.height()
	slices.Sort(heights)
	r.log.frontier = heights[r.group.N-r.group.OneCorrect()]
	r.log.stable = heights[r.group.N-r.group.Quorum()]
}

// slowestLinked is the lowest height among the members that this node can talk to.
func (r *Replica) slowestLinked() uint64 {
	lowest := r.height()
	for k := range r.peers {
		if p := &r.peers[k]; p.known {
			lowest = min(lowest, p.height)
		}
	}
	return lowest
}

// linked is the number of members that this node can talk to, itself included.
func (r *Replica) linked() int {
	n := 1
	for k := range r.peers {
		if r.peers[k].known {
			n++
		}
	}
	return n
}

// blameOutsideWindow spares the peers of a rejoining member: they may have queued
// the message before they learnt that its windows have fallen back.
func (r *Replica) blameOutsideWindow(k int) {
	if r.marks.Fence <= r.height() {
		r.blame(k, OutsideWindow)
	}
}

func (r *Replica) blameAll(faults []instance.Fault) {
	for _, f := range faults {
		r.blame(f.Member, f.Kind)
	}
}

func (r *Replica) blame(k int, kind instance.FaultKind) {
	p := &r.peers[k]
	if p.faults == nil {
		p.faults = make(map[instance.FaultKind]uint64)
	}
	p.faults[kind]++
	if len(r.commit.Faults) < maxFaultsPerCommit {
		r.commit.Faults = append(r.commit.Faults, instance.Fault{Member: k, Kind: kind})
	}
}
