package replica

import (
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
)

// The judges read only the Config, so they can run in machines' tasks. Without a Valid, the hub checks batches itself.

// judgeProposal is the part of valid() that needs no chain. The anchor and the names are
// looked at once the height is open.
func (c *Config) judgeProposal(n int) machine.Judge {
	return func(d instance.Delivery) machine.Verdict {
		p, err := chain.ParseProposal(d.Payload, d.Digest, n)
		if err != nil || p.Old != nil && !c.acceptsAll(p.Old.Batch) {
			return machine.Verdict{}
		}
		return machine.Verdict{Valid: true, Proposal: p}
	}
}

// checkBatch is what a batch must pass before this member echoes it.
func (c *Config) checkBatch(d instance.Delivery) machine.Verdict {
	batch, err := chain.ParseBatch(d.Payload, d.Digest)
	if err != nil || !c.acceptsAll(batch) {
		return machine.Verdict{}
	}
	return machine.Verdict{Valid: true, Batch: batch}
}

func (c *Config) acceptsAll(b *chain.Batch) bool {
	for i := range b.Len() {
		if !c.accepts(c.Valid, b.Tx(i)) {
			return false
		}
	}
	return true
}

func acceptAll(instance.Delivery) machine.Verdict { return machine.Verdict{Valid: true} }

func (c *Config) judgeValue(lane message.Lane) machine.Judge {
	if lane == message.LaneRB {
		return acceptAll
	}
	return func(d instance.Delivery) machine.Verdict {
		return machine.Verdict{Valid: c.accepts(c.ValidValue, d.Payload)}
	}
}

func (c *Config) accepts(valid func([]byte) bool, data []byte) bool {
	return len(data) <= c.MaxTx && (valid == nil || valid(data))
}
