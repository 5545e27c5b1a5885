package sim

import (
	"fmt"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/replica"
)

// planCall has all members call one more single agreement beside the log, within a few delays of each other.
func (w *world) planCall(call Call) {
	w.inputsDue++
	w.after(call.At, func() {
		w.inputsDue--
		w.check.called[call.Lane]++
		q := replica.Request{Slot: message.Slot{Lane: call.Lane, Number: w.check.called[call.Lane]}}
		if correct := slices.DeleteFunc(slices.Clone(w.rosters[w.begun-1]), w.countsAsFaulty); call.Lane == message.LaneRB {
			q.Sender = pick(w.random, correct...)
		}
		w.calls = append(w.calls, q)
		for _, n := range slices.Concat(w.nodes...) {
			n.later(w.now+w.random.upTo(4*w.Delay), func() { n.call(q) })
		}
	})
}

// repeatCalls makes again those that the node does not wait in, with other values in another epoch.
func (n *node) repeatCalls() {
	for _, q := range n.calls {
		n.call(q)
	}
}

func (n *node) call(q replica.Request) {
	if n.core == nil || n.correct && !n.check.calls(n.member, q.Slot) {
		return
	}
	q.Value = fmt.Appendf(nil, "%d by %d.%d in epoch %d", q.Slot.Number, n.member, n.twin, n.epoch())
	q.Bit = instance.Bit(n.random.IntN(2))
	n.input().Request(q)
}
