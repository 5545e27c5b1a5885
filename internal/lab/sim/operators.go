package sim

import (
	"slices"
	"time"

	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
)

const (
	// roundInterval spaces the operators' looks at nodes that are behind.
	roundInterval = 2 * time.Second
	// stalledAfter is how long they let one try by itself.
	stalledAfter = 15 * time.Second
	// operatorPatience outlasts a leaver's.
	operatorPatience = 90 * time.Second
)

// tenure is a node's standing among the members, which outlives its processes.
type tenure struct {
	isInService bool         // from its first start until it leaves
	invitation  *chain.Epoch // in its cluster file, or nil
	membership  replica.Membership
	movedAt     time.Duration // when it last started, or its membership changed
	errands     []errand      // its operator's; the first is under way
}

type errand struct {
	Step
	epoch int
}

// epoch is the one that the node trusts.
func (t *tenure) epoch() uint32 {
	if t.membership.Trusted == nil {
		return 0
	}
	return t.membership.Trusted.Number
}

// followEpochs plans what happens in each epoch that has just begun.
func (w *world) followEpochs() {
	for ; w.Changes != nil && w.begun < len(w.check.epochs) && w.check.violation == nil; w.begun++ {
		if w.begun > 0 {
			w.notef(wholeCluster, "epoch %d has the members %v", w.begun, w.rosters[w.begun])
			w.counts.Changes++
			w.planArrivalAndLeak(w.begun)
		}
		if w.begun == len(w.Changes) {
			continue
		}
		for _, step := range w.Changes[w.begun].Steps {
			n := w.nodes[step.Member][0]
			n.check.members[n.member].approvals++
			if n.errands = append(n.errands, errand{step, w.begun}); len(n.errands) == 1 {
				n.runErrand()
			}
		}
		for _, call := range w.Changes[w.begun].Calls {
			w.planCall(call)
		}
	}
}

func (w *world) planArrivalAndLeak(epoch int) {
	change := &w.Changes[epoch-1]
	w.inputsDue++
	w.after(change.Lag, func() {
		if w.inputsDue--; change.Adds {
			w.admit(slices.Max(w.rosters[epoch]))
		}
		if change.Leaks {
			w.leaking = append(w.leaking, change.Removes)
			w.leakKeys()
		}
	})
}

// admit starts a newcomer, unless it has been removed meanwhile.
func (w *world) admit(member int) {
	if !w.check.isMember(member) {
		w.check.left(member)
		return
	}
	for _, n := range w.nodes[member] {
		n.invitation = w.check.invitation()
		n.start()
	}
}

func (n *node) runErrand() {
	if n.core == nil || len(n.errands) == 0 {
		return
	}
	e := n.errands[0]
	n.later(n.now+e.After, func() {
		n.notef(n.member, "approves %s in epoch %d", e.Wish, e.epoch)
		n.approve(e.Wish, e.epoch, func() {
			n.check.members[n.member].approvals--
			n.errands = n.errands[1:]
			n.runErrand()
		})
	})
}

func (n *node) approve(wish Wish, epoch int, then func()) {
	a := &replica.Approval{Epoch: uint32(epoch), Change: n.changeFor(wish, epoch)}
	a.Notify = func() {
		if n.correct {
			n.check.approved(n.member, a)
		}
		then()
	}
	n.input()
	n.replica.Approve(a)
}

// waver has a faulty member change its approval without end.
func (n *node) waver() {
	if b := n.Members[n.member]; b == faulty.Fickle || b == faulty.BadApprovals {
		n.later(n.now+n.Delay, func() { n.approve(pick(n.random, Planned, Rival, Withdrawal), int(n.epoch()), n.waver) })
	}
}

// takeMembership has the links follow.
func (n *node) takeMembership(m replica.Membership) {
	before := n.membership
	if n.membership = m; n.Changes == nil || m.Trusted.Number == before.Trusted.Number && m.Settled == before.Settled {
		return
	}
	n.movedAt = n.now
	n.net.relist(n.member)
	if m.Trusted.Number != before.Trusted.Number {
		n.notef(n.member, "trusts epoch %d", m.Trusted.Number)
		n.later(n.now, n.repeatCalls)
		n.later(n.now, n.leakKeys)
	}
}

// leave stops a member's nodes for good.
func (w *world) leave(member int) {
	w.notef(member, "stops for good")
	for _, n := range w.nodes[member] {
		n.process, n.isInService = &process{}, false
	}
	if w.net.unplug(member); w.isCorrect(member) {
		w.check.left(member)
	}
	w.after(0, w.leakKeys)
}

// makeRounds looks after the nodes that cannot go on by themselves, for as long as the run has work left.
func (w *world) makeRounds() {
	var latest uint32 // an invitation to one that nobody has entered would take a voter from the one before
	w.eachCorrect(func(n *node) {
		if n.membership.Ballot != nil {
			latest = max(latest, n.epoch())
		}
	})
	w.eachCorrect(func(n *node) {
		if w.now > max(w.Timely, n.movedAt)+stalledAfter && n.epoch() < latest {
			n.rescueIfStranded(latest)
		}
	})
	if !w.isDone() {
		w.after(roundInterval, w.makeRounds)
	}
}

// rescueIfStranded acts only if fewer than t+1 correct members that a node knows are still there,
// or after a long wait if too many of those are behind as well.
func (n *node) rescueIfStranded(latest uint32) {
	known := n.rosters[n.epoch()]
	isThere := func(k int) bool { return k != n.member && !n.countsAsFaulty(k) && n.nodes[k][0].isInService }
	hasGoneOn := func(k int) bool { return isThere(k) && n.nodes[k][0].epoch() == latest }
	hasPruned := func(k int) bool { return hasGoneOn(k) && n.check.members[k].first > n.check.log.Height(n.member)+1 }
	hasWaited := n.now > max(n.Timely, n.movedAt)+operatorPatience
	switch enough := groupOf(known).OneCorrect(); {
	case count(known, isThere) < enough:
		n.counts.Stranded++
	case (n.epoch()+1 < latest || slices.ContainsFunc(known, hasPruned)) && count(known, hasGoneOn) < enough && hasWaited:
		n.counts.StrandedTogether++
	default:
		return
	}
	if !n.check.epochs[latest].has(n.member) {
		n.leave(n.member)
		return
	}
	n.notef(n.member, "is given an invitation")
	n.invitation = new(n.check.epochs[latest].Epoch)
	n.die(Outage{Kind: Kill})
}

// forgetMembers is for a node without data, which knows only its cluster file. Its operator
// replaces one that too many keys have leaked from.
func (n *node) forgetMembers() {
	n.membership = replica.Membership{Trusted: n.invitation}
	if n.counts.Leaks == 0 || !n.isExposed(n.epoch(), Nobody) {
		return
	}
	if n.invitation = n.check.invitation(); !n.check.isMember(n.member) {
		n.leave(n.member)
	}
	n.membership.Trusted = n.invitation
}
