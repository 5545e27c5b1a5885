package dbft

import (
	"fmt"
	"slices"
	"time"

	"github.com/dbft/dbft/actors"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/replica"
)

func canCommit(st *actors.Status) bool {
	return len(st.Peers) > 0 && voters(st) >= st.Group.Quorum() && !st.CatchingUp && !st.Stuck && st.Restoring == 0 && !isLeaving(st)
}

func isLeaving(st *actors.Status) bool {
	return st.Removed || st.Ballot.IsDecided() && st.Ballot.Decided.Remove == st.Epoch.Members[st.Group.Self].Key
}

func voters(st *actors.Status) int { return st.Linked - st.Fenced.Len() - st.Hopeless.Len() }

// stalledAfter is how long a height may take before Status says whom it waits for.
const stalledAfter = 2 * time.Second

func waitingFor(st *actors.Status) string {
	g := st.Group
	switch {
	case len(st.Peers) == 0:
		return "the node has stopped"
	case st.Removed:
		return "this member has been removed, and stops once the others have gone on without it"
	case st.Follows && st.Newest.Number > st.Epoch.Number && st.Transfer == nil:
		return describeSleeper(st)
	case st.Linked < g.Quorum():
		return describeLinks(st)
	case st.Refusal != nil && !st.Refusal.Final:
		return describeRefusal(st)
	case st.Transfer != nil:
		return fmt.Sprintf("fetching the snapshot of height %d: %d of %d bytes", st.Transfer.Height, st.Transfer.Received, st.Transfer.Size)
	case st.Restoring > 0:
		return fmt.Sprintf("restoring the application from the snapshot of height %d", st.Restoring)
	case st.ApplicationBehind:
		return "waiting for this node's application to apply its blocks"
	case st.Ended:
		return fmt.Sprintf("epoch %d has ended at height %d; waiting for %d of its members to get there", st.Epoch.Number, st.Height, g.Quorum())
	case st.Follows:
		return fmt.Sprintf("catching up: at height %d of %d, and not voting before epoch %d, which begins after height %d",
			st.Height, max(st.Frontier, st.Epoch.Since), st.Epoch.Number, st.Epoch.Since)
	case voters(st) < g.Quorum():
		return describeVoters(st)
	case st.Fence > st.Height:
		return fmt.Sprintf("rejoining: at height %d, and not voting until it is past all heights where it may have voted", st.Height)
	case st.CatchingUp:
		return fmt.Sprintf("catching up: at height %d of %d", st.Height, st.Frontier)
	case st.Stalled >= stalledAfter:
		return describeStall(st)
	case isLeaving(st):
		return "the members have decided to remove this one, which stops when the epoch has ended"
	case st.Ballot.IsDecided() && st.Ballot.End == 0:
		return fmt.Sprintf("a change of members is decided; waiting until they agree on how far their single agreements have got, which %d of %d have reported",
			len(st.Ballot.Reports), g.N)
	}
	return ""
}

func describeStall(st *actors.Status) string {
	next, g := st.Open[0], st.Group
	stalled := fmt.Sprintf("height %d has been open for %v", next.Height, st.Stalled.Round(time.Second))
	if next.Heard.Len()+1 < g.Quorum() {
		return stalled + "; waiting for votes from " + listMembers(st, func(k int) bool { return k != g.Self && !next.Heard.Has(k) })
	}
	return stalled + "; waiting for agreement on the proposals of " + listMembers(st, func(k int) bool {
		i := next.Instances[k]
		return i.Decision == nil || i.Decision.Bit == 1 && !i.Delivered
	})
}

func describeLinks(st *actors.Status) string {
	g := st.Group
	text := fmt.Sprintf("no quorum: %d of the %d members are needed and %d are in touch; %s", g.Quorum(), g.N, st.Linked, describeMissing(st))
	if st.Ahead.Len() > 0 || st.LongGone.Len() > g.T() && st.Linked <= g.OneCorrect() {
		text += "; if the members have changed while it was away, " + invitationAdvice
	}
	return text
}

func describeVoters(st *actors.Status) string {
	g := st.Group
	text := fmt.Sprintf("no quorum: %d of the %d members are needed and %d can vote", g.Quorum(), g.N, voters(st))
	if st.Fenced.Len() > 0 {
		text += "; still rejoining: " + replica.ListMembers(st.Epoch, st.Fenced)
	}
	if st.Hopeless.Len() > 0 {
		text += "; far behind: " + replica.ListMembers(st.Epoch, st.Hopeless)
	}
	if st.Linked < g.N {
		text += "; " + describeMissing(st)
	}
	return text
}

func describeMissing(st *actors.Status) string {
	text := "waiting for " + listMembers(st, func(k int) bool { return !st.Peers[k].Known })
	if k := slices.IndexFunc(st.Peers, func(p replica.PeerStatus) bool { return p.Rift != "" }); k >= 0 {
		text += fmt.Sprintf("; member %d is on another chain: it %s", st.Epoch.Members[k].Number, st.Peers[k].Rift)
	}
	if last := len(st.Peers) - 1; st.Epoch.Members[last].Key == st.Epoch.Change.Add && !st.Peers[last].Known && st.Height == st.Epoch.Since {
		text += fmt.Sprintf("; member %d is new, and starts from an invitation: see `cluster invite` (Config.Invitation)", st.Epoch.Members[last].Number)
	}
	return text
}

func describeRefusal(st *actors.Status) string {
	r := st.Refusal
	if r == nil {
		return ""
	}
	outcome := "waiting for the chain to rule it out"
	if r.Final {
		outcome = "its submissions have failed"
	}
	return fmt.Sprintf("this node's batch %d, of %d transactions, was refused by %s, whose Valid differs from this node's; %s",
		r.Number, r.Txs, listMembers(st, r.By.Has), outcome)
}

func listMembers(st *actors.Status, include func(int) bool) string {
	var members instance.Set
	for k := range st.Group.N {
		if include(k) {
			members.Add(k)
		}
	}
	return replica.ListMembers(st.Epoch, members)
}

// describeSleeper is for a node whose chain has left the epoch of the members that it knows.
func describeSleeper(st *actors.Status) string {
	return fmt.Sprintf("catching up: at height %d, in epoch %d, by the word of the members of epoch %d, of whom %d others are needed and %d in touch; "+
		"if the rest have left, %s", st.Height, st.Newest.Number, st.Epoch.Number, st.Group.OneCorrect(), st.Linked-1, invitationAdvice)
}

const invitationAdvice = "this node needs a fresh invitation: see `cluster invite` (Config.Invitation)"
