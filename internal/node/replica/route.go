package replica

import (
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/reduction"
)

// Done takes back a task that has run, and passes each of its outputs on.
func (r *Replica) Done(t *machine.Task) {
	s := r.slots[t.Slot]
	if s == nil {
		return // retired meanwhile; its votes were never sent, and never will be
	}
	c, k, out := r.handleAt(s, t.Address), t.Index, &t.Output
	r.finishRun(c)

	for _, send := range out.Sends {
		r.send(s, send.To, message.OfVote(s.id, k, send.Vote))
	}
	inVain := r.noteFetches(s, k, out.Sends)
	for _, asked := range out.Timers {
		if inVain {
			r.post(c, machine.Event{Type: machine.Expired, Tag: asked.Tag}) // ask the next holder too
			continue
		}
		r.setTimer(timer{at: r.now + asked.After, slot: s, handle: c, tag: asked.Tag})
	}
	r.blameAll(out.Faults)
	for _, est := range out.Estimates {
		s.instances[k].round = max(s.instances[k].round, est.Round)
	}
	t.Route(r.poster(s))
	for _, v := range out.BinValues {
		r.onBinValue(s, k, v)
	}
	if out.Delivery != nil {
		s.instances[k].delivery, s.instances[k].verdict = out.Delivery, out.Verdict
		r.onDelivery(s, k)
	}
	if out.Decision != nil {
		r.onDecision(s, k, out.Decision)
	}
}

func (r *Replica) finishRun(c *handle) {
	for i := range c.task.Events {
		r.weigh(c, -weightOf(&c.task.Events[i]))
	}
	r.spare.put(c.task.Events)
	c.task.Events = nil
	c.running = false
	if len(c.inbox) > 0 {
		r.runnable = append(r.runnable, c)
	}
}

func (r *Replica) onBinValue(s *slot, k int, v instance.RoundBit) {
	if v.Round == 1 {
		s.instances[k].binValues |= v.Bit.Set()
	}
	if s.id.Lane == message.LaneBV {
		r.report(s, k)
	}
	if s.reduction != nil && s.open && v == (instance.RoundBit{Round: 1, Bit: 0}) {
		r.reduce(s, func(out *reduction.Output) { s.reduction.Opposed(k, out) })
	}
}

func (r *Replica) onDelivery(s *slot, k int) {
	m := &s.instances[k]
	switch {
	case s.reduction == nil:
		r.report(s, k)
	case s.open:
		valid := m.verdict.Valid && (s.id.Lane != message.LaneLog || m.verdict.Batch.Anchor == r.anchor(s.id.Number).hash)
		r.reduce(s, func(out *reduction.Output) { s.reduction.Delivered(k, m.delivery.Digest, valid, out) })
	}
}

func (r *Replica) onDecision(s *slot, k int, d *instance.RoundBit) {
	s.instances[k].decision = d
	s.decided++
	if s.reduction == nil {
		r.report(s, k)
		return
	}
	if s.id.Lane == message.LaneLog && s.decided == r.group.Quorum() {
		r.pace.observe(r.now - s.openedAt)
	}
	if s.id.Lane == message.LaneLog && k == r.group.Self && d.Bit == 0 {
		r.pool.withdraw(s.id.Number)
	}
	r.reduce(s, func(out *reduction.Output) { s.reduction.Decided(k, d.Bit, out) })
}

// reduce gives a slot's reduction one event, and passes its outputs on.
func (r *Replica) reduce(s *slot, event func(*reduction.Output)) {
	var out reduction.Output
	event(&out)
	machine.RouteReduction(s.id, &out, r.poster(s))
	r.blameAll(out.Faults)
	if out.Grace {
		r.startGrace(s)
	}
	if out.Chosen != nil {
		s.chosen = out.Chosen
		r.report(s, 0)
	}
}
