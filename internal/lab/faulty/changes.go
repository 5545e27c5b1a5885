package faulty

import (
	"math"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/wire"
)

// itemsIn returns those of a batch that a node broadcasts, if any.
func itemsIn(m *wire.Message) chain.Items {
	if m.Kind == wire.Init && m.Slot.Lane == wire.LaneBatch && chain.HasItems(m.Payload) {
		if batch, err := chain.ParseBatch(m.Payload, m.Digest); err == nil {
			return batch.Items
		}
	}
	return chain.Items{}
}

// spoilApproval puts a change that is not possible in the place of a node's approval.
func (a *Adversary) spoilApproval(m wire.Message) wire.Message {
	if itemsIn(&m).Approval == nil || len(a.badChanges) == 0 {
		return m
	}
	return withPayload(m, chain.Items{Approval: &a.badChanges[a.random.about(&m).below(len(a.badChanges))]}.Encode())
}

// falsifyReport claims no slots, all of them, or a few more each time. The node reports again
// whenever it finds that in the chain.
func (a *Adversary) falsifyReport(m wire.Message) wire.Message {
	report := itemsIn(&m).Report
	if report == nil {
		return m
	}
	for lane := wire.LaneQuorum; lane < wire.LaneBatch; lane++ {
		lies := [...]uint64{0, 1 << 40, math.MaxUint64, report[lane] + 1 + m.Slot.Number}
		report[lane] = lies[a.random.below(len(lies))]
	}
	return withPayload(m, chain.Items{Report: report}.Encode())
}

// lieAboutEpoch tells most peers that a node is further on than it is. All liars tell a peer the same.
func (a *Adversary) lieAboutEpoch(p Packet) wire.Message {
	leads := [...]uint32{0, 1, 1, 2, math.MaxUint32 / 2}
	p.Message.Epoch += leads[a.random.with(p.To).below(len(leads))]
	return p.Message
}

// desert waits for a node's report, after which the epoch's end is near. From then on it helps only
// some peers, and tells those that it has the last block. It may stay silent in the next epoch.
func (a *Adversary) desert(p Packet, out []Packet) []Packet {
	m := &p.Message
	if itemsIn(m).Report != nil {
		a.reporters.Add(p.From)
	}
	switch hasReported := a.reporters.Has(p.From); {
	case !hasReported && m.Epoch > 0 && a.random.below(2) == 0:
		return out
	case !hasReported, m.Slot.Lane == wire.LaneBatch:
	case m.Kind == wire.Vouch, a.random.with(p.To).below(3) == 0:
		return out
	case m.Kind == wire.Status:
		const beyondTheEnd = 20
		m.Slot.Number += beyondTheEnd
		clear(m.Digest[:])
	}
	return append(out, p)
}
