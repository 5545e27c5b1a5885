package replica

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// clocks compares the members' wall clocks, and finds the wrong ones.
//
// A peer reads its clock between a question's leaving and the answer's coming. That bounds its
// offset from both sides, and delays can only widen the bounds.
type clocks struct {
	peers   *peers
	clock   *clock
	wall    chain.Time // or 0 if the driver has none
	origin  chain.Time // the wall clock less the steady one, since it last stepped
	members []peerClock

	changed bool
	// errors has by how much at least each member's clock is wrong. It is nil if none is.
	errors []time.Duration
}

// peerClock starts afresh with each session.
type peerClock struct {
	asked   chain.Time // this node's clock in the last question, until that is answered
	askAt   time.Duration
	reading chain.Time // in an answer that has just come
	owed    chain.Time // the peer's clock in a question that is yet to be answered
	tell    bool       // that this node's clock has stepped

	isKnown     bool
	least, most chain.Time // its offset from this node's
}

// The flags of a CLOCK.
const (
	clockAsks = 1 << iota
	clockStepped
)

// SetWallClock gives the time of day at the last Tick. It may step either way. A driver calls it
// before Tasks, and after the inputs. Without it, this member proposes no time.
func (r *Replica) SetWallClock(now chain.Time) { r.clocks.set(min(max(now, 1), maxClock)) }

func (c *clocks) set(wall chain.Time) {
	origin := wall - chain.Time(c.clock.now.Microseconds())
	if step := span(origin - c.origin); c.wall == 0 || step.Abs() > clockTolerance/4 {
		for k := range c.members {
			c.members[k] = peerClock{owed: c.members[k].owed, tell: c.wall != 0}
		}
		c.origin, c.changed = origin, true
	}
	if c.wall = wall; c.changed {
		c.judge()
	}
}

// span converts a difference of two clocks, and cuts it off at some centuries.
func span(d chain.Time) time.Duration {
	const limit = math.MaxInt64 / chain.Time(time.Microsecond)
	return time.Duration(min(max(d, -limit), limit)) * time.Microsecond
}

func (c *clocks) resetSession(k int) { c.members[k], c.changed = peerClock{}, true }

func (c *clocks) onClock(from int, m *message.Message) {
	p, reading := &c.members[from], chain.Time(min(m.Slot.Number, maxClock))
	answered, flags := chain.Time(binary.BigEndian.Uint64(m.Digest[1:])), m.Digest[0]
	if flags&clockStepped != 0 {
		*p, c.changed = peerClock{tell: p.tell}, true
	}
	if flags&clockAsks != 0 {
		p.owed = reading
	}
	if answered == p.asked && answered != 0 {
		p.reading, c.changed = reading, true
	}
}

// flush answers a peer, and asks it when that is due. While all clocks are right, a later question
// waits for a frame to travel in. None sets a timer, so an idle cluster stays silent.
func (c *clocks) flush(k int) {
	p := &c.members[k]
	asks := c.clock.now >= p.askAt && (p.askAt == 0 || c.errors != nil || len(c.peers.all[k].outbox) > 0)
	if c.wall == 0 || !asks && p.owed == 0 {
		return
	}
	m := message.Message{Kind: message.Clock, Slot: logSlot(uint64(c.wall))}
	binary.BigEndian.PutUint64(m.Digest[1:], uint64(p.owed))
	if asks {
		m.Digest[0], p.asked, p.askAt = clockAsks, c.wall, c.clock.now+clockInterval
	}
	if p.tell {
		m.Digest[0] |= clockStepped
	}
	p.owed, p.tell = 0, false
	c.peers.send(k, m)
}

// judge finds the clocks that are surely ahead of half the members', or behind them. Those are
// more than t, so a correct one is among them.
func (c *clocks) judge() {
	c.changed, c.errors, c.members[c.peers.Self] = false, nil, peerClock{isKnown: true}
	var leasts, mosts []chain.Time
	for k := range c.members {
		p := &c.members[k]
		if p.reading != 0 {
			p.isKnown, p.least, p.most, p.asked, p.reading = true, p.reading-c.wall, p.reading-min(p.asked, c.wall), 0, 0
		}
		if p.isKnown {
			leasts, mosts = append(leasts, p.least), append(mosts, p.most)
		}
	}
	half := (c.peers.N + 1) / 2
	if len(leasts) <= half {
		return
	}
	slices.Sort(leasts)
	slices.Sort(mosts)
	for k, p := range c.members {
		wrongBy := span(max(p.least-mosts[half-1], 0) + min(p.most-leasts[len(leasts)-half], 0))
		if p.isKnown && wrongBy.Abs() > clockTolerance {
			if c.errors == nil {
				c.errors = make([]time.Duration, c.peers.N)
			}
			c.errors[k] = wrongBy.Round(time.Second)
		}
	}
}

// errorOf returns how far a member's clock is ahead, or 0 if it is not known to be wrong.
func (c *clocks) errorOf(k int) time.Duration {
	if c.errors == nil {
		return 0
	}
	return c.errors[k]
}

// describeOwn says what is wrong with this node's clock, if anything.
func (c *clocks) describeOwn() string {
	wrongBy, side := c.errorOf(c.peers.Self), "ahead of"
	if wrongBy == 0 {
		return ""
	} else if wrongBy < 0 {
		side = "behind"
	}
	return fmt.Sprintf("this node's clock is %v %s the other members', so for the blocks' time it counts among the %d that may be faulty: "+
		"set the clock, and run a time service such as NTP", wrongBy.Abs(), side, c.peers.T())
}
