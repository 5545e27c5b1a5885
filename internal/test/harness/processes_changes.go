package harness

import (
	"slices"

	"github.com/dbft/dbft"
)

// Nobody stands for a member where a change adds none, or removes none.
const Nobody = -1

// Approve has a running node approve that one member be added and another removed.
func (c *Processes) Approve(i, add, remove int) {
	c.t.Helper()
	var change dbft.Change
	if add != Nobody {
		change.Add = c.members[add]
	}
	if remove != Nobody {
		change.Remove, c.children[remove].isLeaving = c.members[remove].Key, true
	}
	if _, err := call[struct{}](Patient(c.t), &c.children[i], "Approve", change); err != nil {
		c.t.Fatalf("node %d does not approve: %v", i, err)
	}
}

// AwaitEpoch waits until a running node is in an epoch, and makes All its members. A newcomer
// gets that invitation and a data folder, and is not started.
func (c *Processes) AwaitEpoch(i int, number uint64) {
	c.t.Helper()
	e, err := call[dbft.Epoch](Patient(c.t), &c.children[i], "WaitEpoch", number)
	if err != nil || e.Number != number {
		c.t.Fatalf("node %d is in epoch %d, and not in epoch %d: %v", i, e.Number, number, err)
	}
	before := c.All
	c.All = nil
	for _, m := range e.Members {
		if c.All = append(c.All, m.Number); !slices.Contains(before, m.Number) {
			c.children[m.Number].invitation = &e
			c.createData(m.Number)
		}
	}
}

// AwaitRemoved expects a node to end by itself, because its member was removed.
func (c *Processes) AwaitRemoved(i int) {
	c.t.Helper()
	c.AwaitFailure(i, dbft.ErrRemoved.Error())
}
