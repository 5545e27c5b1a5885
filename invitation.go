package dbft

import (
	"fmt"
	"math"
)

// invitationProblem says why the invitation can be no epoch of this cluster. Only the chain shows whether it is one.
func (c *Config) invitationProblem() string {
	e := c.Invitation
	switch {
	case e == nil:
		return ""
	case len(e.Members) < 1 || len(e.Members) > MaxMembers:
		return fmt.Sprintf("there are %d members, and a cluster has 1 to %d", len(e.Members), MaxMembers)
	case e.Number == 0 && (e.Height != 0 || e.BlockHash != Hash{} || len(e.Members) != len(c.Members)):
		return "the epoch is 0, which has just the founders and no block before it"
	case e.Number > min(e.Height, math.MaxUint32):
		return fmt.Sprintf("epoch %d cannot begin after height %d", e.Number, e.Height)
	case e.Number > 0 && e.BlockHash == Hash{}:
		return "the block's hash is missing"
	}
	numbered := min(uint64(len(c.Members))+e.Number, math.MaxInt32) // each epoch adds at most one
	for i, m := range e.Members {
		isFounder := m.Number < len(c.Members)
		switch first, _ := e.member(m.Key); {
		case m.Number < 0 || uint64(m.Number) >= numbered:
			return fmt.Sprintf("a member has the number %d, and those of epoch %d are 0 to %d", m.Number, e.Number, numbered-1)
		case i > 0 && m.Number <= e.Members[i-1].Number:
			return fmt.Sprintf("member %d follows member %d, and the numbers must ascend", m.Number, e.Members[i-1].Number)
		case first.Number != m.Number:
			return fmt.Sprintf("members %d and %d have the same key", first.Number, m.Number)
		case isFounder && m.Key != c.Members[m.Number].Key:
			return fmt.Sprintf("member %d has another key than that founder: it may be another cluster's", m.Number)
		case isFounder:
		case c.memberWith(m.Key) >= 0:
			return fmt.Sprintf("member %d has the key of founder %d", m.Number, c.memberWith(m.Key))
		default:
			if problem := newcomerProblem(m.Member, m.Name); problem != "" {
				return fmt.Sprintf("member %d's %s", m.Number, problem)
			}
		}
	}
	return ""
}
