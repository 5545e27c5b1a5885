package sim

import (
	"errors"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store"
)

// An impostor has a former member's key. It is an unmodified node on a forged chain, which leaves
// the true one at the start of an epoch, and in which that epoch never ends.

const forgedBlocks = 3

// leakKeys makes impostors of the leavers, as far as each correct node keeps its assumption: that at
// most t of the members that it trusts are faulty or have leaked their keys.
func (w *world) leakKeys() {
	known := len(w.leaking)
	w.leaking = slices.DeleteFunc(w.leaking, func(leaver int) bool {
		if w.isHandingOver(leaver) {
			return false
		}
		for _, k := range w.correct() {
			if n := w.nodes[k][0]; k != leaver && n.isInService && w.isExposed(n.epoch(), leaver) {
				return false
			}
		}
		w.leave(leaver)
		w.Members[leaver], w.nodes[leaver] = faulty.Impostor, w.nodes[leaver][:1]
		w.counts.Leaks++
		return true
	})
	for k := 0; k < len(w.Members) && len(w.leaking) < known; k++ {
		if w.Members[k] == faulty.Impostor {
			w.nodes[k][0].impersonate()
		}
	}
}

// isHandingOver reports whether a leaver would be one faulty member too many in its last epoch, while fewer
// than t+1 correct members of the next have the chain. Nobody could tell their snapshot from a liar's.
func (w *world) isHandingOver(leaver int) bool {
	last := w.begun - 2 // the epoch before the current one
	if !w.Snapshots || last < 0 || !slices.Contains(w.rosters[last], leaver) {
		return false
	}
	old, next := w.rosters[last], w.rosters[last+1]
	hasChain := func(k int) bool { return !w.countsAsFaulty(k) && w.check.log.Height(k) >= w.check.epochs[last+1].Since }
	return count(old, w.countsAsFaulty) >= groupOf(old).T() && count(next, hasChain) < groupOf(next).OneCorrect()
}

// isExposed reports whether a node would trust more than t that count as faulty, given one more: in its epoch,
// or in a later one that is over. Members that linger can lead it there, since n−t who have the last block
// look just as they do at the switch itself.
func (w *world) isExposed(epoch uint32, other int) bool {
	isFaulty := func(k int) bool { return k == other || w.countsAsFaulty(k) }
	mayLead := func(k int) bool { return isFaulty(k) || w.nodes[k][0].isInService && w.nodes[k][0].epoch() <= epoch+1 }
	roster := w.rosters[epoch]
	return count(roster, isFaulty) > groupOf(roster).T() ||
		int(epoch)+1 < w.begun && count(roster, mayLead) >= groupOf(roster).Quorum() && w.isExposed(epoch+1, other)
}

func (s *Scenario) countsAsFaulty(member int) bool {
	return !s.isCorrect(member) || slices.ContainsFunc(s.Outages, func(o Outage) bool { return o.Kind == DiskLoss && o.Members.Has(member) })
}

// impersonate starts an impostor in that of its epochs in which its kind are strongest.
func (n *node) impersonate() {
	best, lead := 0, -len(n.Members)
	for epoch, roster := range n.rosters {
		impostors := count(roster, func(k int) bool { return n.Members[k] == faulty.Impostor })
		if slices.Contains(roster, n.member) && impostors-groupOf(roster).T() >= lead {
			best, lead = epoch, impostors-groupOf(roster).T()
		}
	}
	if !n.isInService || int(n.epoch()) != best {
		n.startForged(best)
	}
}

func (n *node) startForged(epoch int) {
	n.notef(n.member, "is an impostor in epoch %d", epoch)
	n.net.unplug(n.member)
	n.correct, n.disk, n.rejoins, n.waiting, n.tenure = false, nil, false, nil, tenure{}
	n.forgedEpoch = epoch
	n.start()
}

// forgedStore has an impostor start in its epoch.
type forgedStore struct {
	memoryStore
	epoch *chain.Epoch
}

func (s forgedStore) Recovered() ([]message.Message, store.Marks) {
	return nil, store.Marks{Epoch: s.epoch}
}

// forgeStore keeps the blocks or, in a run with snapshots, perhaps just the last one's snapshot.
func (n *node) forgeStore() (store.Store, error) {
	state, app := chain.NewState(n.rules, identity), appState{}
	var group store.Group
	for _, b := range n.check.log.blocks[:n.check.epochs[n.forgedEpoch].Since] {
		adopted, err := state.Adopt(&b.Header, b.Batches)
		if err != nil {
			return nil, err
		}
		group.Blocks = append(group.Blocks, adopted)
	}
	state.Turn()
	for range forgedBlocks {
		group.Blocks = append(group.Blocks, forgeBlock(state))
	}
	for _, b := range group.Blocks {
		app = app.after(b)
	}
	n.syncedApp = app
	forged := forgedStore{newMemoryStore(), state.Epoch()}
	if !n.Snapshots || n.Seed%2 == 0 {
		return forged, forged.Append(&group)
	}
	var write snapshot.Write
	if n.host().App != NoApp {
		write = app.writer(n.StateSize)
	}
	jump := store.Group{Jump: &store.Jump{Height: state.Height(), Head: state.Anchor().Hash}}
	return forged, errors.Join(forged.shelf.Take(state.Snapshot(), write), forged.Append(&jump))
}

func forgeBlock(state *chain.State) *chain.Block {
	payload := chain.EncodeBatch(1, chain.AppendTx(nil, "", []byte("forged")))
	batch, _ := chain.ParseBatch(payload, instance.Sum(payload)) // it is well formed
	accepted := make([]*chain.Proposal, state.N)
	accepted[0] = &chain.Proposal{Names: []chain.Name{{Last: state.Anchor().Next[0]}}}
	return state.Build(accepted, func(int, uint64) *chain.Batch { return batch })
}
