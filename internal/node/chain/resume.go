package chain

import (
	"slices"
)

// Summaries reads stored blocks without their batches.
type Summaries interface {
	Summary(height uint64) (*Header, []byte, error)
}

// Resume returns the state at a height of a stored chain. It reads the last 2W+2 summaries, and
// those of the blocks whose keys are still on a list, but none at or below base. That is an
// earlier state of the same chain, if only that of height 0, and stays as it is.
func Resume(rules Rules, base *Snapshot, stored Summaries, height uint64) (*State, error) {
	s := &State{Rules: rules, height: height, tip: base.clone(), keys: newKeyTable(rules), lastKeyed: slices.Clone(base.lastKeyed)}
	walk := newKeyWalk(&s.keys)
	var newestFirst []Anchor
	for height > base.height {
		h, encoded, err := stored.Summary(height)
		if err != nil {
			return nil, err
		}
		sum, err := parseSummary(h, encoded, rules.N)
		if err != nil {
			return nil, err
		}
		if height == s.height {
			s.tip, s.lastKeyed = sum.clone(), slices.Clone(sum.previous)
			s.noteKeyed(sum.keys)
		}
		if len(newestFirst) < rules.recentAnchors() {
			newestFirst = append(newestFirst, Anchor{h.Hash, h.Old, h.Excluded, sum.next})
		}
		if walk.take(sum.keys); len(newestFirst) < rules.recentAnchors() {
			height--
		} else {
			height = walk.nextHeight(sum.previous)
		}
	}
	slices.Reverse(newestFirst)
	s.recent = slices.Concat(base.recent[max(len(base.recent)+len(newestFirst)-rules.recentAnchors(), 0):], newestFirst)
	walk.take(base.keyRecords())
	slices.Reverse(walk.newestFirst)
	s.keys.enterStored(walk.newestFirst)
	return s, nil
}

// keyWalk gathers keys from the end of a chain backwards, until each list is full.
type keyWalk struct {
	room        []int
	newestFirst []keyRecord
}

func newKeyWalk(t *keyTable) *keyWalk {
	w := new(keyWalk)
	for _, l := range t.lists {
		w.room = append(w.room, l.limit)
	}
	return w
}

func (w *keyWalk) take(keys []keyRecord) {
	for _, k := range slices.Backward(keys) {
		if k.renewed = k.renewed && w.room[common] > 0; k.renewed {
			w.room[common]--
		}
		if w.room[k.list] == 0 {
			k.list = common
		} else if k.list != common {
			w.room[k.list]--
		}
		if k.renewed || k.list != common {
			k.knownKey = &knownKey{id: k.id, Position: k.Position} // a snapshot's is in use elsewhere
			w.newestFirst = append(w.newestFirst, k)
		}
	}
}

// nextHeight returns the highest of the heights that last added to a list with room.
func (w *keyWalk) nextHeight(previous []uint64) (height uint64) {
	for list, h := range previous {
		if w.room[list] > 0 {
			height = max(height, h)
		}
	}
	return height
}
