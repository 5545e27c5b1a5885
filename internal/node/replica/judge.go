package replica

import (
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
)

// The judges run in machines' tasks, off the hub. They read only the Config.

// judgeProposal is the part of valid() that needs no chain. The anchor and the names are
// looked at once the height is open.
func (c *Config) judgeProposal(d instance.Delivery) machine.Verdict {
	p, err := chain.ParseProposal(d.Payload, d.Digest, c.Group.N)
	if err != nil {
		return machine.Verdict{}
	}
	for i := 0; p.Old != nil && i < p.Old.Len(); i++ {
		if !c.accepts(c.Valid, p.Old.Tx(i)) {
			return machine.Verdict{}
		}
	}
	return machine.Verdict{Valid: true, Proposal: p}
}

// checkBatch is what a batch must pass before this member echoes it.
func (c *Config) checkBatch(d instance.Delivery) machine.Verdict {
	return machine.Verdict{Valid: chain.CheckBatch(d.Payload, func(tx []byte) bool { return c.accepts(c.Valid, tx) })}
}

// parseBatch judges a delivered batch, which t+1 correct members have checked.
func parseBatch(d instance.Delivery) machine.Verdict {
	batch, err := chain.ParseBatch(d.Payload, d.Digest)
	return machine.Verdict{Valid: err == nil, Batch: batch}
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
