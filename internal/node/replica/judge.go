package replica

import (
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
)

// judge returns a lane's valid() predicate. A batch's anchor is checked apart,
// when its height opens.
func (c *Config) judge(lane message.Lane) machine.Judge {
	switch lane {
	case message.LaneLog:
		return c.judgeBatch
	case message.LaneRB:
		return func(instance.Delivery) machine.Verdict { return machine.Verdict{Valid: true} }
	default:
		return c.judgeValue
	}
}

func (c *Config) judgeBatch(d instance.Delivery) machine.Verdict {
	batch, err := chain.ParseBatch(d.Payload, d.Digest)
	if err != nil {
		return machine.Verdict{}
	}
	for k := range batch.Starving.All() {
		if !c.Group.Has(k) {
			return machine.Verdict{}
		}
	}
	for i := range batch.Len() {
		if !c.accepts(c.Valid, batch.Tx(i)) {
			return machine.Verdict{}
		}
	}
	return machine.Verdict{Valid: true, Batch: batch}
}

func (c *Config) judgeValue(d instance.Delivery) machine.Verdict {
	return machine.Verdict{Valid: c.accepts(c.ValidValue, d.Payload)}
}

func (c *Config) accepts(valid func([]byte) bool, data []byte) bool {
	return len(data) <= c.MaxTx && (valid == nil || valid(data))
}
