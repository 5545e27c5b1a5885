package sim

import (
	"errors"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
)

// epochWatch is what the checker has worked out of the members, from the batches in the ledger.
type epochWatch struct {
	epochs []*term
	keys   []chain.Key // of all members so far, by number

	called  chain.Slots // the highest in each lane
	results map[message.Slot]string
}

// term is one epoch.
type term struct {
	chain.Epoch
	standing    map[int]chain.Change // by member
	decided     chain.Change
	reporters   instance.Set
	reportedAt  uint64 // the height at which they were n−t, or 0
	highestVote uint64 // the highest height with a correct member's vote
}

// seat is what the checker knows of one member there.
type seat struct {
	trusted, votedIn uint32
	highestVote      uint64 // of the heights
	forgotten        uint64 // the same, when it last lost its disk
	hasLeft          bool
	approvals        int            // that its operator has yet to see return
	waitsIn          []message.Slot // single agreements beside the log
}

func newEpochWatch(founders int) epochWatch {
	w := epochWatch{results: make(map[message.Slot]string)}
	w.begin(chain.Epoch{})
	for k := range founders {
		w.keys, w.last().Members = append(w.keys, keyOf(k)), append(w.last().Members, chain.Member{Number: k, Key: keyOf(k)})
	}
	return w
}

func (w *epochWatch) begin(e chain.Epoch) {
	w.epochs = append(w.epochs, &term{Epoch: e, standing: make(map[int]chain.Change)})
}

func (w *epochWatch) last() *term { return w.epochs[len(w.epochs)-1] }

// invitation is what a correct member with the longest chain gives.
func (w *epochWatch) invitation() *chain.Epoch { return new(w.last().Epoch) }

func (t *term) has(member int) bool {
	return slices.ContainsFunc(t.Members, func(m chain.Member) bool { return m.Number == member })
}

func (w *epochWatch) isMember(member int) bool { return w.last().has(member) }

func (w *epochWatch) isPossible(c chain.Change) bool {
	members := w.last().Members
	isRemovable := len(members) > 1 && slices.ContainsFunc(members, func(m chain.Member) bool { return m.Key == c.Remove })
	if c.Add == (chain.Key{}) {
		return isRemovable && c.Name == ""
	}
	return !slices.Contains(w.keys, c.Add) && (isRemovable || c.Remove == chain.Key{})
}

// tally takes a new block, after its transactions.
func (c *checker) tally(b *chain.Block) {
	t := c.last()
	for i, p := range b.Parts {
		if b.Epoch != t.Number || p.Proposer >= len(t.Members) || t.Members[p.Proposer].Number != p.Member {
			c.fail(TrueMembers, "block %d puts member %d into seat %d of epoch %d", b.Height, p.Member, p.Proposer, b.Epoch)
		}
		c.countItems(p.Member, b.Batches[i].Items, b.Height)
	}
	if b.Next != nil {
		c.endEpoch(b)
	}
}

func (c *checker) countItems(member int, items chain.Items, height uint64) {
	t, quorum := c.last(), groupOf(c.last().Members).Quorum()
	switch isDecided := t.decided != (chain.Change{}); {
	case items.Approval != nil && !isDecided:
		change, equal := *items.Approval, 0
		t.standing[member] = change
		for _, other := range t.standing {
			if other == change {
				equal++
			}
		}
		if equal >= quorum && c.isPossible(change) {
			t.decided = change
		}
	case items.Report != nil && isDecided && t.reporters.Add(member) && t.reporters.Len() == quorum:
		t.reportedAt = height
	}
}

func (c *checker) endEpoch(b *chain.Block) {
	t := c.last()
	members := slices.DeleteFunc(slices.Clone(t.Members), func(m chain.Member) bool { return m.Key == t.decided.Remove })
	if t.decided.Add != (chain.Key{}) {
		members, c.keys = append(members, chain.Member{Number: len(c.keys), Key: t.decided.Add}), append(c.keys, t.decided.Add)
	}
	switch {
	case t.decided == chain.Change{}:
		c.fail(TrueMembers, "block %d ends epoch %d, in which no possible change has had n−t approvals at once", b.Height, t.Number)
	case t.decided == rivalChange || int(t.Number) >= len(c.Changes):
		c.fail(TrueMembers, "block %d ends epoch %d with a change that too few operators want", b.Height, t.Number)
	case !slices.Equal(members, b.Next):
		c.fail(TrueMembers, "block %d has other members for the next epoch than the approvals give", b.Height)
	case t.highestVote > b.Height:
		c.fail(WithinEpoch, "block %d ends epoch %d, in which a correct member has voted at height %d", b.Height, t.Number, t.highestVote)
	case t.reportedAt == 0 || b.Height < t.reportedAt+2*uint64(c.Pipeline):
		c.fail(TrueMembers, "block %d ends epoch %d sooner than 2W after n−t reports", b.Height, t.Number)
	}
	c.begin(chain.Epoch{Number: t.Number + 1, Since: b.Height, Hash: b.Hash, Members: members})
	c.log.needed, c.idleBlocks = b.Height, nil
}

// voted checks that a vote is within its sender's epoch.
func (c *checker) voted(member int, m *message.Message) {
	w, epoch := &c.members[member], int(m.Epoch)
	if epoch >= len(c.epochs) || !c.epochs[epoch].has(member) || m.Epoch < w.votedIn {
		c.fail(WithinEpoch, "node %d votes in epoch %d, which is not its own", member, epoch)
		return
	}
	t, number := c.epochs[epoch], m.Slot.Number
	if w.votedIn = m.Epoch; m.Slot.Lane != message.LaneLog {
		return
	}
	if w.highestVote = max(w.highestVote, number); w.forgotten > 0 && number <= w.forgotten {
		c.fail(NoConflict, "node %d votes at height %d, and has lost its votes up to %d", member, number, w.forgotten)
	}
	if t.highestVote = max(t.highestVote, number); epoch > 0 && number <= t.Since || t != c.last() && number > c.epochs[epoch+1].Since {
		c.fail(WithinEpoch, "node %d votes at height %d, which is not in its epoch %d", member, number, epoch)
	}
}

// trusts takes what a member knows of the members.
func (c *checker) trusts(member int, m replica.Membership) {
	c.members[member].trusted = m.Trusted.Number
	for _, e := range []*chain.Epoch{m.Trusted, m.Newest} {
		if e.Number > 0 && (int(e.Number) >= len(c.epochs) || e.Hash != c.epochs[e.Number].Hash || !slices.Equal(e.Members, c.epochs[e.Number].Members)) {
			c.fail(TrueMembers, "node %d knows an epoch %d that is not the chain's", member, e.Number)
		}
		for lane, first := range e.FirstSlots {
			if first > c.called[lane]+1 {
				c.fail(TrueMembers, "epoch %d begins at slot %d of lane %v, where no correct member was called beyond %d", e.Number, first, message.Lane(lane), c.called[lane])
			}
		}
	}
}

// approved takes what an operator is told.
func (c *checker) approved(member int, a *replica.Approval) {
	t, isTrue := c.epochs[a.Epoch], false
	switch isDecided := t.decided != (chain.Change{}); {
	case a.Err == nil:
		isTrue = t.standing[member] == a.Change || isDecided && (a.Change == t.decided || a.Change == chain.Change{})
	case errors.Is(a.Err, replica.ErrOvertaken):
		isTrue = isDecided && a.Change != t.decided
	case errors.Is(a.Err, replica.ErrBadChange):
		isTrue = !c.isPossible(a.Change) && a.Change != t.decided
	case errors.Is(a.Err, replica.ErrRemoved):
		isTrue = !c.isMember(member)
	}
	if !isTrue {
		c.fail(Receipts, "node %d ends an approval in epoch %d with %v, which the chain does not bear out", member, a.Epoch, a.Err)
	}
}

// left takes a member that has stopped for good.
func (c *checker) left(member int) {
	if c.isMember(member) {
		c.fail(TrueMembers, "node %d stops, though it is a member", member)
	}
	c.died(member, false)
	c.members[member].hasLeft = true
}

// refused takes a leaver's submission, of which so many are said to have committed.
func (c *checker) refused(member int, txs []string, committed int, err error) {
	if c.isMember(member) {
		c.fail(Receipts, "node %d, which is a member: %v", member, err)
	}
	for i, tx := range txs {
		if isIn := len(c.log.places[tx]) > 0; isIn != (i < committed) && !isKeyed(tx) && !errors.Is(err, replica.ErrUnknownOutcome) {
			c.fail(Receipts, "node %d is wrong about %q: %v", member, tx, err)
		}
	}
}

// calls reports whether a member does not wait in a slot yet.
func (c *checker) calls(member int, slot message.Slot) bool {
	w := &c.members[member]
	if slices.Contains(w.waitsIn, slot) {
		return false
	}
	if slot.Lane != message.LaneBV { // which may never give a result
		w.waitsIn = append(w.waitsIn, slot)
	}
	return true
}

// agreed takes the result of a single agreement beside the log.
func (c *checker) agreed(member int, r replica.Result) {
	w := &c.members[member]
	w.waitsIn = slices.DeleteFunc(w.waitsIn, func(slot message.Slot) bool { return slot == r.Slot })
	switch earlier, ok := c.results[r.Slot]; {
	case errors.Is(r.Err, replica.ErrSlotRetired) && len(c.epochs) > 1:
	case errors.Is(r.Err, replica.ErrInvalid) && slices.ContainsFunc(c.epochs[:w.trusted+1], func(t *term) bool { return !t.has(r.Sender) }):
	case r.Err != nil:
		c.fail(NoFailure, "node %d, in %v: %v", member, r.Slot, r.Err)
	case r.Slot.Lane == message.LaneBV:
	case ok && earlier != decision(r):
		c.fail(Agreement, "node %d decided %q in %v, and %q was decided before", member, decision(r), r.Slot, earlier)
	default:
		c.results[r.Slot] = decision(r)
	}
}

// isSettled reports whether a member is in the last epoch that the scenario plans, with no call open.
func (c *checker) isSettled(member int) bool {
	w := &c.members[member]
	return int(w.trusted) == len(c.Changes) && c.isMember(member) && w.approvals+len(w.waitsIn) == 0
}

// changeTime is how long the changes may hold a transaction up, with a node that waits for its operator.
func (c *checker) changeTime() time.Duration {
	if c.Changes == nil {
		return 0
	}
	return operatorPatience + time.Duration(len(c.Changes))*(recoveryTime+time.Duration(2*c.Pipeline)*c.heightTime())
}
