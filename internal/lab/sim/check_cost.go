package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/node/chain"
)

// The bounds hold for any scenario, and so are loose. They catch a cost that grows
// with time; tests hold single scenarios to tighter ones.
const (
	hopsPerHeight = 64
	// recoveryTime covers the timers by which members find out whom not to wait for.
	recoveryTime = 10 * time.Second
	// The bytes of one member's votes to another in one instance, and more in each round.
	instanceBytes, roundBytes = 256, 64
	// junkBatches is how many of the largest batches a faulty member may leave on a disk.
	junkBatches = 63
	// spareSegments covers what a store sets aside ahead of its writes, and has yet to trim.
	spareSegments     = 4
	maxEmptyPerMinute = 100
)

// Costs is what the correct members have spent on the log.
type Costs struct {
	// BytesCommitted counts transactions alone, and BytesSent whole frames.
	BytesCommitted, BytesSent int
	// BytesStored is the most that one disk has held.
	BytesStored int
	EmptyBlocks int
	// MostJudgements is the most calls of Valid for one transaction in a member's life.
	MostJudgements int
}

// budget is what the costs are measured against.
type budget struct {
	Costs
	excesses []*Violation // the first for each property

	slowest     Host // the worst of each resource among the correct members
	work        time.Duration
	uncommitted int // bytes that correct members have accepted
	batches     int
	closings    [instance.MaxMembers]int // of each correct member's generations
	// sentToCorrect leaves out the faulty members, who may ask for blocks without end.
	sentToCorrect int
	given         map[string]int  // how many batches may hold each transaction
	minute        time.Duration   // by the fastest clock of a correct member
	idleBlocks    []time.Duration // of the last minute, since there was work to do
}

// exceed notes a cost that is too high. The run goes on, to show how high it gets.
func (c *checker) exceed(p Property, format string, args ...any) {
	if !slices.ContainsFunc(c.excesses, func(v *Violation) bool { return v.Property == p }) {
		c.excesses = append(c.excesses, &Violation{p, *c.now, fmt.Sprintf(format, args...)})
	}
}

func (s *Scenario) slowestHost() (slowest Host) {
	for _, k := range s.correct() {
		h := s.Hosts[k]
		if h.Uplink > 0 && (slowest.Uplink == 0 || h.Uplink < slowest.Uplink) {
			slowest.Uplink = h.Uplink
		}
		slowest.Valid, slowest.SlowValid = max(slowest.Valid, h.Valid), max(slowest.SlowValid, h.SlowValid)
		slowest.Sync, slowest.Apply = max(slowest.Sync, h.Sync), max(slowest.Apply, h.Apply)
		slowest.Write = max(slowest.Write, h.Write)
	}
	return slowest
}

// heightTime is the longest that a height takes in a timely network, payloads apart.
func (c *checker) heightTime() time.Duration {
	n := len(c.Members)
	hop := 2*c.Delay + c.Distance + c.slowest.Sync + c.slowest.timeToSend(n*n*roundBytes)
	return hopsPerHeight*hop + c.slowest.Apply
}

// workOf is how long a transaction may hold up those after it: it fills a part of a
// batch, is sent, fetched and served, and is judged.
func (c *checker) workOf(tx string) time.Duration {
	size, batch := sizeOf(tx), max(c.BatchSize, 1)
	return c.heightTime()*time.Duration(min(size, batch))/time.Duration(batch) +
		3*c.slowest.timeToSend(len(c.Members)*size) + 2*c.slowest.timeToJudge(tx)
}

// deadline enters a transaction that is accepted now, and returns when it is due.
func (c *checker) deadline(tx string) time.Duration {
	c.work += c.workOf(tx)
	c.uncommitted += sizeOf(tx)
	return max(*c.now, c.Timely) + recoveryTime + c.transferTime() + c.changeTime() + 2*c.heightTime() + c.work
}

// settled takes a correct member's transaction that has committed. Before the network
// is timely, some members may have yet to get it.
func (c *checker) settled(tx string) {
	c.uncommitted -= sizeOf(tx)
	if *c.now >= c.Timely {
		c.work -= c.workOf(tx)
	}
}

// oldest returns the first transaction of this life that has not committed.
func (a *account) oldest() *pendingTx {
	if i := slices.IndexFunc(a.pending, func(p pendingTx) bool { return p.life == a.life }); i >= 0 {
		return &a.pending[i]
	}
	return nil
}

func (c *checker) checkDeadlines() {
	for k := range c.members {
		if p := c.members[k].oldest(); p != nil && *c.now > p.due {
			c.fail(Promptness, "node %d's %q was due at %v", k, p.tx, p.due.Round(time.Millisecond))
		}
	}
}

// judged counts a call of Valid. A correct member puts a transaction into one batch
// each time that it is given it; a faulty one does as it likes.
func (c *checker) judged(member int, tx string) {
	batches := c.given[tx] * len(c.epochs)
	// Told of its own false heights, a node takes its disk for an older copy, and abstains as after a loss.
	if c.losesDisk() || slices.Contains(c.Members, faulty.FalseHeight) || slices.Contains(c.Members, faulty.Deserting) {
		batches *= 1 + slices.Max(c.closings[:]) // for want of that member's ECHO
	}
	if batches == 0 || isKeyed(tx) && len(c.correct()) < len(c.Members) {
		return
	}
	calls := c.members[member].judged
	calls[tx]++
	c.MostJudgements = max(c.MostJudgements, calls[tx])
	if calls[tx] > batches {
		c.exceed(JudgedOnce, "node %d calls Valid again for %q", member, tx)
	}
}

// paceBlock counts a new block, before its transactions are entered.
func (c *checker) paceBlock(b *chain.Block) {
	c.batches += len(b.Batches)
	for seat, m := range c.last().Members {
		if k := m.Number; b.Closed.Has(seat) && c.isCorrect(k) {
			c.closings[k]++
		}
	}
	idle := !slices.ContainsFunc(b.Batches, func(batch *chain.Batch) bool { return batch.Len() > 0 })
	if idle {
		c.EmptyBlocks++
	}
	if !idle || slices.ContainsFunc(c.members, func(w watched) bool { return w.oldest() != nil }) {
		c.idleBlocks = nil
		return
	}
	recent, _ := slices.BinarySearch(c.idleBlocks, *c.now-c.minute+1)
	if c.idleBlocks = append(c.idleBlocks[recent:], *c.now); len(c.idleBlocks) > maxEmptyPerMinute {
		c.exceed(FewEmptyBlocks, "%d empty blocks in %v", len(c.idleBlocks), (*c.now - c.idleBlocks[0]).Round(time.Millisecond))
	}
}

func (c *checker) transmitted(from, to, size int) {
	if c.isCorrect(from) {
		c.BytesSent += size
		if c.isCorrect(to) {
			c.sentToCorrect += size
		}
	}
}

// allowance is the bytes that a member may spend beside so many copies of each
// transaction: on each instance, on those that an outage repeats, and on junk.
func (c *checker) allowance(copies int) int {
	n := len(c.Members)
	instances := n*(len(c.log.lastCommitted)+3*c.Pipeline*(1+len(c.Outages)+len(c.Changes))+len(c.results)) + c.batches
	return copies*(c.BytesCommitted+c.uncommitted) + instances*n*(instanceBytes+roundBytes*c.highestRound) +
		(n-len(c.correct()))*junkBatches*chain.MaxPayload(c.maxTx())
}

func (c *checker) checkTraffic() {
	n, copies := len(c.Members), 2+len(c.Changes)
	if c.Timely > 0 || len(c.correct()) < n {
		copies += instance.Group{N: n}.OneCorrect() + len(c.Outages) // fetched, and sent again
	}
	if limit := (n - 1) * c.allowance(copies); c.Protocol == Log && c.sentToCorrect > limit {
		c.exceed(BoundedTraffic, "%d bytes sent for %d committed, where %d would do", c.sentToCorrect, c.BytesCommitted, limit)
	}
}

// stored takes the size of a member's files, in which a transaction may lie with its
// ECHO and in its block.
func (c *checker) stored(member, size int) {
	c.BytesStored = max(c.BytesStored, size)
	if limit := c.allowance(2) + spareSegments*c.segmentSize() + c.shelfSize(); c.Protocol == Log && size > limit {
		c.exceed(BoundedStorage, "node %d stores %d bytes for %d committed, where %d would do", member, size, c.BytesCommitted, limit)
	}
}
