package replica

import (
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// Commit is all that a replica has to show to the world since the last one. The
// driver first appends Group to the store, if Write is set, and only then carries
// out the rest: no vote, claim or receipt may outrun the disk.
type Commit struct {
	Write bool
	Group store.Group

	// Membership, unless nil, has changed. It says whom to link with, from before the Sends on.
	Membership *Membership
	// Sends holds the messages for each of the members To, or is nil.
	Sends [][]message.Message
	To    []int
	// Serves are to be sent as fast as the peer reads.
	Serves []Serve
	// Suspect, unless 0, is a height for a store.Mender to examine, and Repairs are for it to store.
	Suspect uint64
	Repairs []*chain.Block
	Chores  []*Chore
	// Finished are the submissions that the Group has completed, ruled out or skipped.
	Finished  []*Submission
	Results   []Result
	Approvals []*Approval
	// Removed means that this member has done its last duty. The driver stops it once the application has the blocks.
	Removed bool
	// Passage is zero unless a round of barriers has ended.
	Passage Passage
	// Faults are the first few that were seen. Status counts them all.
	Faults []instance.Fault
}

// Flush returns what is pending, or nil. Call Tasks before it.
func (r *Replica) Flush() *Commit {
	if r.err != nil {
		return nil
	}
	r.slots.flush()
	announceNow := r.announceAt != 0 && r.announceAt <= r.clock.now
	if announceNow {
		r.announceAt = 0
	}
	for k := range r.peers.linked.All() {
		r.flushBarriers(k)
		r.clocks.flush(k)
	}
	for k := range r.group.N {
		if r.standby == nil {
			r.announce(k, announceNow)
		}
	}
	c := r.commit
	c.Group.Votes, c.Group.Marks, c.Sends, c.Results, c.Faults = r.journal, r.marks, r.peers.takeSends(), r.agreements.results, r.peers.faults
	if c.To = r.peers.numbers; r.farewell != nil {
		r.farewell.flush(&c)
	}
	if m := r.Membership(); m != r.membership {
		r.membership, c.Membership = m, new(m)
	}
	r.commit, r.journal, r.agreements.results, r.peers.faults = Commit{}, nil, nil, nil
	c.Repairs, r.repairs.fetched, r.endsAStep = r.repairs.fetched, nil, false
	c.Chores, r.chores, c.Group.Retention = r.chores, nil, r.keeper.retention(r.application.applied)
	c.Write = c.Write || len(c.Group.Votes)+len(c.Group.Blocks) > 0 || c.Group.Retention != r.retention && r.standby == nil
	r.retention = c.Group.Retention
	if c.isEmpty() {
		return nil
	}
	return new(c)
}

func (c *Commit) isEmpty() bool {
	return !c.Write && !c.Removed && c.Membership == nil && c.Suspect == 0 && c.Passage.Round == 0 &&
		len(c.Sends)+len(c.Serves)+len(c.Repairs)+len(c.Chores)+len(c.Finished)+len(c.Results)+len(c.Approvals)+len(c.Faults) == 0
}

// FlushPause is how long a driver should let votes gather after it has sent some, unless what is
// pending [Replica.EndsAStep]. Each flush costs a packet to every peer, so a large cluster spends a
// twentieth or so of a height's time on this, and a small one next to none. Each batch in a block
// scatters the votes further. A height has several steps, so a pause of more than an eighth
// could feed on itself: that is allowed only up to what the packets of all members can cost.
func (r *Replica) FlushPause() time.Duration {
	n, height := r.group.N, r.pace.quorumTime
	weight := min(n, 128) + n*n*min(r.pace.batches, n)/10
	return min(height*time.Duration(weight)/2048, height/4, max(height/8, time.Duration(n*n)*packetCost), time.Second)
}

// EndsAStep reports whether what is pending gains nothing by a pause: a block, a broadcast of this
// member's, or the last of a height's votes of one kind.
func (r *Replica) EndsAStep() bool { return r.endsAStep || len(r.commit.Group.Blocks) > 0 }
