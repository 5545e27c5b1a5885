package sim

import (
	"fmt"
	"math"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/replica"
)

// Series is a client that calls a correct member in one slot after another, outside the log. It
// makes its open calls again after a restart. Under RB the sender is the first series' member.
// Whenever a series starts, the faulty members claim to have retired every slot.
type Series struct {
	Member int
	// At is when it starts, and By when all its calls must have ended.
	At, By time.Duration
	// It calls the slots from First up to but not including End, with up to AtOnce calls open.
	First, End uint64
	AtOnce     int
}

// caller plays a series.
type caller struct {
	Series
	node *node
	next uint64
	open []openCall // by ascending slot
}

type openCall struct {
	slot uint64
	late bool // its own member had left the slot behind when it was made
}

func (w *world) planSeries() {
	for _, s := range w.Series {
		c := &caller{Series: s, node: w.nodes[s.Member][0], next: s.First}
		w.inputsDue++
		w.at(s.At, func() {
			w.claimRetirement()
			w.check.callers = append(w.check.callers, c)
			c.proceed()
		})
		w.at(s.By, func() {
			w.inputsDue--
			w.check.ended(c)
		})
	}
}

func (w *world) claimRetirement() {
	lie := []message.Message{{Kind: message.Retired, Slot: w.slotAt(math.MaxUint64 - 1)}}
	for k := range w.Members {
		for _, peer := range w.correct() {
			if !w.isCorrect(k) {
				w.net.transmit(k, peer, lie)
			}
		}
	}
}

func (s *Scenario) slotAt(number uint64) message.Slot {
	return message.Slot{Lane: s.Protocol.slot().Lane, Number: number}
}

// proceed makes as many new calls as may be open.
func (c *caller) proceed() {
	for ; c.node.core != nil && c.next < c.End && len(c.open) < c.AtOnce; c.next++ {
		c.open = append(c.open, openCall{c.next, c.node.check.hasOutrun(c.Member, c.next)})
		c.call(c.next)
	}
}

func (c *caller) call(slot uint64) {
	q := replica.Request{Slot: c.node.slotAt(slot), Value: fmt.Appendf(nil, "%d by %d", slot, c.Member)}
	if q.Bit = instance.Bit(slot >> (c.Member % 4) & 1); c.node.Protocol == RB {
		q.Sender = c.node.Series[0].Member
	}
	c.node.input().Request(q)
}

// resumeSeries is for a process that has just started.
func (n *node) resumeSeries() {
	for _, c := range n.check.callers {
		if c.node != n {
			continue
		}
		for i, open := range c.open {
			c.open[i].late = n.check.hasOutrun(c.Member, open.slot)
			c.call(open.slot)
		}
		c.proceed()
	}
}
