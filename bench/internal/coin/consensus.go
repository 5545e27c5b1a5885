// Package coin is the baseline of the DBFT paper's experiments: the randomized
// binary consensus of Mostéfaoui, Moumen and Raynal (PODC 2014), with a threshold
// common coin.
//
// It is safe under any schedule, but it terminates only under a fair one: an
// adversary that orders the messages learns the coin from the first correct share,
// and can steer the slower members away from it in every round.
package coin

import "github.com/dbft/dbft/instance"

// ShareKind is the kind of the vote whose Payload is a share of a round's coin. The
// coin has the place that the coordinator has in Psync.
const ShareKind = instance.Coord

// Consensus is one binary consensus. It is a pure state machine, driven like an
// instance.Binary and beside the same BV-broadcasts.
//
// A round is that of the paper's Figure 1, with the coin in place of the round's
// parity. If a member decides v, all leave the round with the estimate v, and decide
// when the coin next shows v. That is when this member halts.
type Consensus struct {
	group instance.Group
	coin  Coin
	id    uint64

	rounds          map[int]*round
	current         int // 0 until this member proposes
	decided, halted bool
}

type round struct {
	binValues instance.Bits
	first     instance.Bit // the first value that entered binValues
	aux       [2]instance.Set
	values    instance.Bits // fixed when this member reveals its share

	sharers instance.Set
	shares  []Share       // the valid ones
	side    instance.Bits // what the coin shows, once t+1 shares are in
}

// New returns a consensus. No two that use the same coin may have the same id.
func New(g instance.Group, coin Coin, id uint64) *Consensus {
	return &Consensus{group: g, coin: coin, id: id, rounds: map[int]*round{}}
}

// Propose starts the consensus with the value v. Only the first proposal counts.
func (c *Consensus) Propose(v instance.Bit, out *instance.Output) {
	if c.current == 0 {
		c.nextRound(v, out)
		c.advance(out)
	}
}

// Deliver adds a BV-delivered value to its round's bin_values.
func (c *Consensus) Deliver(v instance.RoundBit, out *instance.Output) {
	r := c.round(v.Round)
	if r.binValues == 0 {
		r.first = v.Bit
	}
	r.binValues |= v.Bit.Set()
	c.advance(out)
}

// Reached does nothing: there is no timer to skip.
func (*Consensus) Reached(int, *instance.Output) {}

// Timeout does nothing: the algorithm sets no timer.
func (*Consensus) Timeout(int, *instance.Output) {}

// Receive counts an AUX or a share.
func (c *Consensus) Receive(from int, vote instance.Vote, out *instance.Output) {
	var fault instance.FaultKind
	switch v, single := vote.Bits.Single(); {
	case vote.Round >= 1 && vote.Kind == instance.Aux && single:
		fault = c.round(vote.Round).onAux(from, v)
	case vote.Round >= 1 && vote.Kind == ShareKind:
		fault = c.onShare(vote.Round, Share{from, vote.Payload})
	default:
		fault = instance.MalformedVote
	}
	if fault != "" {
		out.Faults = append(out.Faults, instance.Fault{Member: from, Kind: fault})
	}
	c.advance(out)
}

func (r *round) onAux(from int, v instance.Bit) instance.FaultKind {
	if r.aux[1-v].Has(from) {
		return instance.ConflictingVote
	}
	r.aux[v].Add(from)
	return ""
}

// onShare checks shares as they come, while the member is waiting anyway, and no
// more of them than it needs.
func (c *Consensus) onShare(number int, share Share) instance.FaultKind {
	r := c.round(number)
	if r.side != 0 || !r.sharers.Add(share.Member) {
		return ""
	}
	if !c.coin.Verify(Toss{c.id, number}, share) {
		return instance.MalformedVote
	}
	c.keep(number, share)
	return ""
}

func (c *Consensus) keep(number int, share Share) {
	if r := c.round(number); r.side == 0 {
		if r.shares = append(r.shares, share); len(r.shares) == c.group.OneCorrect() {
			r.side, r.shares = c.coin.Combine(Toss{c.id, number}, r.shares).Set(), nil
		}
	}
}

// advance runs the algorithm until it has to wait.
func (c *Consensus) advance(out *instance.Output) {
	for c.current > 0 && !c.halted {
		r := c.round(c.current)
		if r.binValues == 0 {
			return
		}
		if r.aux[r.first].Add(c.group.Self) {
			c.broadcast(instance.Vote{Kind: instance.Aux, Bits: r.first.Set()}, out)
		}
		if r.values == 0 {
			if r.values = r.supported(c.group.Quorum()); r.values == 0 {
				return
			}
			share := c.coin.Reveal(Toss{c.id, c.current})
			c.broadcast(instance.Vote{Kind: ShareKind, Payload: share.Data}, out)
			c.keep(c.current, share)
		}
		side, tossed := r.side.Single()
		if !tossed {
			return
		}
		c.conclude(r.values, side, out)
	}
}

// supported returns the values of some quorum of AUX messages within bin_values, a
// single one if it can, or the empty set if there is no such quorum yet.
func (r *round) supported(quorum int) instance.Bits {
	total := 0
	for v := range instance.Bit(2) {
		if !r.binValues.Has(v) {
			continue
		}
		if r.aux[v].Len() >= quorum {
			return v.Set()
		}
		total += r.aux[v].Len()
	}
	if total >= quorum {
		return instance.Both
	}
	return 0
}

func (c *Consensus) conclude(values instance.Bits, side instance.Bit, out *instance.Output) {
	v, single := values.Single()
	switch {
	case !single:
		v = side
	case v == side && c.decided:
		c.halted = true
		return
	case v == side:
		c.decided, out.Decision = true, &instance.RoundBit{Round: c.current, Bit: v}
	}
	c.nextRound(v, out)
}

func (c *Consensus) nextRound(est instance.Bit, out *instance.Output) {
	c.current++
	out.Estimates = append(out.Estimates, instance.RoundBit{Round: c.current, Bit: est})
}

func (c *Consensus) broadcast(vote instance.Vote, out *instance.Output) {
	vote.Round = c.current
	out.Sends = append(out.Sends, instance.Send{To: instance.Everyone, Vote: vote})
}

func (c *Consensus) round(number int) *round {
	r := c.rounds[number]
	if r == nil {
		r = &round{}
		c.rounds[number] = r
	}
	return r
}
