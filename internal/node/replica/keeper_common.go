package replica

import (
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/snapshot"
)

// This file compares the members' snapshots.

// findCommon finds the newest common snapshot of which this member has what it needs.
func (kp *keeper) findCommon() {
	kp.common = snapshot.Held{}
	for _, h := range slices.Backward(kp.held) {
		if h.Height <= kp.height() && h.Has(snapshot.Log) && h.Has(snapshot.App) == (kp.cfg.App == RestorableApp) && kp.isCommon(&h.Offer) {
			kp.common = h
			kp.reliedOn = append(slices.DeleteFunc(kp.reliedOn, func(height uint64) bool { return height <= h.Height }), h.Height)
			return
		}
	}
}

// kind is a snapshot, at members that can all go on from it or all cannot.
type kind struct {
	snapshot.Offer
	needsBlocks bool
}

// offeredBy yields the snapshots that so many peers hold, each cut down to what counts of it.
func (kp *keeper) offeredBy(count int, cutDown func(snapshot.Offer) (snapshot.Offer, bool)) iter.Seq[snapshot.Offer] {
	return func(yield func(snapshot.Offer) bool) {
		holders := make(map[snapshot.Offer]instance.Set)
		for k := range kp.peers.linked.All() {
			for _, o := range kp.members[k].held {
				key, counts := cutDown(o)
				alike := holders[key]
				if !counts || !alike.Add(k) {
					continue
				}
				if holders[key] = alike; alike.Len() == count && !yield(key) {
					return
				}
			}
		}
	}
}

// isCommon counts the members that hold a snapshot alike, and those that have moved on to a later
// common one: a slow member finishes each when they have dropped it. If one of those is correct, that
// later one stands in for the blocks. If none is, t+1 correct members hold this one.
func (kp *keeper) isCommon(own *snapshot.Offer) bool {
	counts, movedOn := map[kind]int{{*own, kp.cfg.App == PlainApp}: 1}, 0
	for k, o := range kp.members {
		switch later := o.at(o.Common); {
		case k == kp.group.Self:
		case o.Common > own.Height && kp.differing == "" && (later.Has(snapshot.App) || !own.Has(snapshot.App)):
			movedOn++
		case o.covers(own):
			counts[kind{o.at(own.Height), o.NeedsBlocks}]++
		}
	}
	return slices.Max(slices.Collect(maps.Values(counts)))+movedOn >= kp.group.Quorum()
}

// describeDifference looks at the newest snapshot that t+1 peers have, so a correct one. If there is
// none, the last finding stands.
func (kp *keeper) describeDifference() string {
	for _, h := range slices.Backward(kp.held) {
		var others, unlike instance.Set
		for k := range kp.members {
			if o := kp.members[k].at(h.Height); k != kp.group.Self && o.Has(snapshot.App) && h.Has(snapshot.App) && others.Add(k) && o != h.Offer {
				unlike.Add(k)
			}
		}
		if unlike.Len() >= kp.group.OneCorrect() {
			return fmt.Sprintf("this node's snapshot of height %d differs from those of %s: an application must write the same bytes at every member, "+
				"and blocks are pruned only up to a snapshot that %d members share", h.Height, ListMembers(kp.peers.epoch, unlike), kp.group.Quorum())
		} else if others.Len()-unlike.Len() >= kp.group.OneCorrect() {
			return ""
		}
	}
	return kp.differing
}
