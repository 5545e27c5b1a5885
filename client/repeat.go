package client

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// repeatFirst sends the first request, which one node has answered, to each other node in turn. It is for
// what no block can confirm. It yields the answers so far, by node: at the start, and after each new one.
func (p *pipeline) repeatFirst(ctx context.Context) iter.Seq[map[int][]remote.Outcome] {
	return func(yield func(map[int][]remote.Outcome) bool) {
		c, answers := p.client, make(map[int][]remote.Outcome)
		if c.identify(ctx, p.node) == nil {
			answers[p.node] = p.tries[0].outcomes
		}
		if !yield(answers) {
			return
		}
		for _, node := range c.othersThan(p.node) {
			if ctx.Err() != nil {
				return
			} else if outcomes, err := p.repeat(ctx, node); err != nil {
				c.failedRepeats[node].Add(1)
			} else if answers[node] = outcomes; !yield(answers) {
				return
			}
		}
	}
}

// othersThan puts the nodes that have failed most often last, so that one which stalls does not hold up every request.
func (c *Client) othersThan(node int) (others []int) {
	failed := make([]uint64, len(c.nodes))
	for i := 1; i < len(c.nodes); i++ {
		other := (node + i) % len(c.nodes)
		others, failed[other] = append(others, other), c.failedRepeats[other].Load()
	}
	slices.SortStableFunc(others, func(a, b int) int { return cmp.Compare(failed[a], failed[b]) })
	return others
}

func (p *pipeline) repeat(ctx context.Context, node int) ([]remote.Outcome, error) {
	if err := p.client.identify(ctx, node); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, p.timeToAnswer)
	defer cancel()
	return p.client.nodes[node].Execute(ctx, p.queue[0].txs, remote.Order{Results: p.feed.Results != nil})
}
