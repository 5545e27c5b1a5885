package replica

import (
	"cmp"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
)

// pace measures how fast the cluster is, and derives from that how long to wait for what.
// None of it bears on safety.
type pace struct {
	quorumTime    time.Duration // smoothed: from opening a height to n−t decisions
	broadcastTime time.Duration // smoothed: from making a proposal to delivering it
	openedAt      time.Duration // the last height
	batches       int           // in the last block, beyond the first
	// withholdsUntil has, for each member, until when its missing small payloads are fetched at once.
	withholdsUntil []time.Duration

	// debts has, for each member, how long heights have lately waited for it alone, in
	// hundredths of a quorumTime.
	debts []int
	// costs has how long that was each time, smoothed.
	costs []time.Duration
	// emptyUntil is when the empty blocks so far are paid for, at emptyBlockInterval each.
	emptyUntil time.Duration
}

func newPace(n int) *pace {
	return &pace{withholdsUntil: make([]time.Duration, n), debts: make([]int, n), costs: make([]time.Duration, n)}
}

// reseat keeps what is known of the network, and forgives all.
func (p *pace) reseat(n int) {
	fresh := newPace(n)
	fresh.quorumTime, fresh.broadcastTime = p.quorumTime, p.broadcastTime
	*p = *fresh
}

// smooth takes a sample into a mean. It caps it, so that a partition leaves no slow pace behind.
func smooth(mean *time.Duration, sample time.Duration) (capped time.Duration) {
	sample = min(sample, 2**mean+graceSlack)
	*mean = cmp.Or(*mean, sample)
	*mean += (sample - *mean) / 4
	return sample
}

func (p *pace) observeBroadcast(elapsed time.Duration) { smooth(&p.broadcastTime, elapsed) }

// observe takes one height's time to a quorum, and returns the grace for the other members.
func (p *pace) observe(elapsed time.Duration) (grace time.Duration) {
	return max(smooth(&p.quorumTime, elapsed)/2, minGrace)
}

// jitter is how much later than a quorum's a correct member's message may well come.
func (p *pace) jitter() time.Duration { return max(p.quorumTime/4, minGrace) }

// patienceWith is how long to wait for a member's small payload that a quorum has.
func (p *pace) patienceWith(k int, now time.Duration) time.Duration {
	if now < p.withholdsUntil[k] {
		return 0
	}
	return p.jitter()
}

// roundTrip is ample time for a question and its small answer.
func (p *pace) roundTrip() time.Duration { return p.quorumTime + answerSlack }

// quick is how long a broadcast may take without holding a height up.
func (p *pace) quick() time.Duration {
	if p.broadcastTime == 0 {
		return graceSlack
	}
	return p.broadcastTime*3/2 + minGrace
}

// spacing spreads so many heights evenly over a height's duration. The pipeline would else
// fill at once with tiny batches, and then stand still.
func (p *pace) spacing(atOnce uint64) time.Duration {
	return max(p.quorumTime/time.Duration(atOnce), minSpacing)
}

// slowestTransfer is how long so many bytes take on the slowest link that is provided for.
// On a slower one, members get impatient and fetch some batches twice.
func slowestTransfer(size int) time.Duration {
	return time.Duration(size) * time.Second / slowestRate
}

// charge notes that a height has waited for a member beyond the grace.
func (p *pace) charge(k int, waited time.Duration) {
	smooth(&p.costs[k], waited)
	p.debts[k] = min(p.debts[k]+int(100*waited/max(p.quorumTime, 2*minGrace)), 2*maxDebt)
}

// complaints leaves out the members that cost less than the one whose place among the excluded
// they would take, if any. Or a far member would free a faulty one again and again.
func (p *pace) complaints(displaced int, ok bool) (members instance.Set) {
	for k, debt := range p.debts {
		if debt > maxDebt && (!ok || p.costs[k] >= p.costs[displaced]*3/4) {
			members.Add(k)
		}
	}
	return members
}

// onBlock takes a block that this node has helped to agree on.
func (p *pace) onBlock(h *chain.Header, now time.Duration) {
	for k := range p.debts {
		p.costs[k] -= p.costs[k] / costMemory
		if p.debts[k] = max(p.debts[k]-debtForgiven, 0); h.Excluded.Has(k) {
			p.debts[k] = 0
		}
	}
	if p.batches = max(len(h.Parts)-1, 0); h.Len() == 0 {
		p.emptyUntil = max(p.emptyUntil, now) + emptyBlockInterval
	} else {
		p.emptyUntil -= emptyBlockInterval
	}
}

// mayRiskEmptyBlock reports whether to open a height for a reason that a faulty member can
// make up. A rejoin takes 3W such heights, so two fit into one burst.
func (p *pace) mayRiskEmptyBlock(c *clock, pipeline uint64) bool {
	return c.due(p.emptyUntil - time.Duration(max(6*pipeline, emptyBlockBurst))*emptyBlockInterval)
}
