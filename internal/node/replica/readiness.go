package replica

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/chain"
)

// This file judges whether a transaction could commit. A member's word counts only for itself,
// and an alarm takes more than t members, so liars can spoil neither.

// stuckAfter is how long a height, or a member that is behind, may stand still and be counted on.
const stuckAfter = 10 * time.Second

// isStranded reports whether this member's fence lies beyond every block that there is.
func (r *Replica) isStranded() bool {
	return r.isBlank() || r.isFenced() && r.peers.hasQuorum() && r.marks.Fence > slices.Max(append(r.peers.claims(), 0))
}

func (r *Replica) isStuckFor(d time.Duration) bool { return d > stuckAfter+8*r.pace.quorumTime }

// isHopeless reports whether a peer is too far behind to vote soon. One that is catching up will
// be there as soon as the others have to wait for it.
func (r *Replica) isHopeless(p *peer) bool {
	lag := minus(r.height(), p.height)
	return lag >= farBehind || lag > r.w && r.isStuckFor(r.clock.now-max(p.advancedAt, r.committedAt))
}

// stalledFor is how long an open height, the next, has kept something waiting. Faulty members
// can have it opened long before anything does, at up to t correct ones that nobody follows.
func (r *Replica) stalledFor(s *slot) time.Duration {
	neededAt := r.clock.now
	if s.joined.Len() >= 2*r.group.T() {
		neededAt = s.crowdedAt
	}
	if len(r.sender.batches) > 0 {
		neededAt = min(neededAt, r.sender.firstSince)
	}
	for k := range r.streams.all {
		stream, next := &r.streams.all[k], r.streams.next(k)
		if b := stream.find(stream.ripe - 1); b != nil && b.number >= next {
			neededAt = min(neededAt, b.deliveredAt)
		}
	}
	return r.clock.now - max(neededAt, s.openedAt, r.committedAt)
}

// Alarms returns the conditions that follow from the replica's state, or nil.
func (r *Replica) Alarms() (alarms map[alarm.Kind]string) {
	raise := func(kind alarm.Kind, text string) {
		if text == "" {
			return
		} else if alarms == nil {
			alarms = make(map[alarm.Kind]string)
		}
		alarms[kind] = text
	}
	raise(r.chainAlarm())
	raise(alarm.StatesScattered, r.states.scatter)
	raise(alarm.WrongClock, r.clocks.describeOwn())
	raise(alarm.SnapshotsDiffer, r.keeper.differing)
	raise(alarm.NotPruning, r.keeper.describeExcess())
	return alarms
}

// chainAlarm returns the gravest condition that keeps this node from following the chain, if any.
func (r *Replica) chainAlarm() (alarm.Kind, string) {
	var stranded, fallenBack instance.Set
	for k := range r.peers.linked.All() {
		if p := &r.peers.all[k]; p.said.Stranded {
			stranded.Add(k)
		} else if !p.said.Fenced && p.height+r.w < p.linkedAt && r.peers.voters.Has(k) {
			fallenBack.Add(k)
		}
	}
	if r.isStranded() {
		stranded.Add(r.group.Self)
	}
	switch text := r.adviseOnRifts(); {
	case text != "":
		return alarm.OtherChain, text
	case stranded.Len() > r.group.T():
		return alarm.NeedsRestore, r.adviseRestore(stranded)
	case fallenBack.Len() > 2*r.group.T(): // n−t members had block h−W on disk before any committed h
		return alarm.OtherChain, fmt.Sprintf("the data of %s has been put back to before blocks that this node has, so they will go on with another chain: %s",
			ListMembers(r.peers.epoch, fallenBack), restoreSteps)
	case r.jump.describeLack() != "":
		return alarm.BlocksGone, r.jump.describeLack()
	case r.isFenced() && r.peers.putBackTo != nil && r.height() > *r.peers.putBackTo: // a new block shows that the chain is the same
		return alarm.OtherChain, putBackText
	}
	return "", ""
}

const putBackText = "this node's data folder is an older copy, such as a backup: the others have seen it further along the chain; " +
	"it has forgotten votes, so it is rejoining by itself"

const restoreSteps = "stop all members, run `cluster restore NODEDIR --from NODEDIR` (dbft.Restore) for each, " +
	"from the one with the longest chain, and start them"

func (r *Replica) adviseRestore(lost instance.Set) string {
	text := fmt.Sprintf("the votes of %s are lost with their data, and only %d of the %d members can rejoin at a time, so nothing can commit: %s",
		ListMembers(r.peers.epoch, lost), r.group.T(), r.group.N, restoreSteps)
	if !r.isDurable() {
		text += "; without data folders, start all members afresh, and none with Rejoin"
	}
	return text
}

func (s *shared) isDurable() bool { return s.cfg.MaxUnapplied == 0 }

func numbersOf(e *chain.Epoch, seats instance.Set) (numbers []int) {
	for k := range seats.All() {
		numbers = append(numbers, e.Members[k].Number)
	}
	return numbers
}

// ListMembers names the members on some seats in words.
func ListMembers(e *chain.Epoch, seats instance.Set) string {
	var numbers []string
	for _, number := range numbersOf(e, seats) {
		numbers = append(numbers, strconv.Itoa(number))
	}
	if len(numbers) == 1 {
		return "member " + numbers[0]
	}
	return "members " + strings.Join(numbers, ", ")
}
