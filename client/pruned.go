package client

import (
	"errors"
	"slices"

	"github.com/dbft/dbft"
)

// pruned returns nil unless Faulty+1 nodes have said that they no longer keep a height. It is
// final if too few others are left to agree on the block, and no further word would change First.
//
// First is the lowest height that Faulty+1 nodes keep, by the word of those and of the ones that
// have given the block. The word of Faulty nodes cannot lift it above what a correct one said.
func (c *Client) pruned(height uint64, failed failures, heard []claim) (_ *dbft.PrunedError, final bool) {
	var nodes []int
	var firsts []uint64
	spoken := len(heard)
	for node, err := range failed {
		if err != nil {
			spoken++
		}
		if e, ok := errors.AsType[*dbft.PrunedError](err); ok && e.First > height {
			nodes, firsts = append(nodes, node), append(firsts, e.First)
		}
	}
	if !c.outvote(nodes) {
		return nil, false
	}
	slices.Sort(firsts)
	// Unless there are 2×Faulty+1 words, the highest that counts could be a liar's.
	others := max(len(heard), 2*c.faulty+1-len(nodes))
	final = spoken == len(c.nodes) && len(c.nodes)-len(nodes) <= c.faulty && len(nodes)+len(heard) > 2*c.faulty
	return &dbft.PrunedError{Height: height, First: firsts[max(c.faulty-others, 0)]}, final
}
