package chain

import (
	"fmt"
	"slices"
)

// Summaries reads stored blocks without their batches.
type Summaries interface {
	Summary(height uint64) (*Header, []byte, error)
}

// Resume returns the state at a height of a stored chain, given the founding rules. It reads the last 2W+2
// summaries, each epoch's last, and those of the blocks whose keys are still on a list, but none at or below
// base. That is an earlier state of the same chain, if only that of height 0, and stays as it is.
func Resume(rules Rules, base *Snapshot, stored Summaries, height uint64) (*State, error) {
	e, err := epochAt(base, stored, height)
	if err != nil {
		return nil, err
	}
	rules = rules.In(e)
	s := &State{Rules: rules, height: height, epoch: e, tip: base.clone(), keys: newKeyTable(rules), lastKeyed: slices.Clone(base.lastKeyed)}
	walk := newKeyWalk(&s.keys)
	var newestFirst []Anchor
	needsAnchor := func(height uint64) bool { return height > e.Since && len(newestFirst) < rules.recentAnchors() }
	for its := e; height > base.height; {
		for its.Since >= height {
			its = its.Before
		}
		h, sum, err := readSummary(stored, height)
		if err != nil {
			return nil, err
		} else if !sum.fits(its) {
			return nil, fmt.Errorf("summary of block %d: %w", height, ErrMalformed)
		}
		if height == s.height {
			s.tip, s.lastKeyed = sum.clone(), slices.Clone(sum.previous)
			s.noteKeyed(sum.keys)
		}
		if needsAnchor(height) {
			newestFirst = append(newestFirst, Anchor{h.Hash, h.Old, h.Excluded, sum.next})
		}
		if walk.take(reseatRecords(sum.keys, its, e)); needsAnchor(height - 1) {
			height--
		} else {
			height = walk.nextHeight(reseatLists(sum.previous, its, e))
		}
	}
	older := base.recent
	if e != base.epoch {
		older = []Anchor{e.firstAnchor()}
	}
	slices.Reverse(newestFirst)
	s.recent = slices.Concat(older[max(len(older)+len(newestFirst)-rules.recentAnchors(), 0):], newestFirst)
	s.upcoming = e.after(s.ballot, s.height, s.Anchor().Hash)
	walk.take(reseatRecords(base.keyRecords(), base.epoch, e))
	slices.Reverse(walk.newestFirst)
	s.keys.enterStored(walk.newestFirst)
	return s, nil
}

func readSummary(stored Summaries, height uint64) (*Header, *summary, error) {
	h, encoded, err := stored.Summary(height)
	if err != nil {
		return nil, nil, err
	}
	sum, err := parseSummary(h, encoded)
	return h, sum, err
}

// epochAt returns the epoch of a block. Each summary names the last block of the epoch before.
func epochAt(base *Snapshot, stored Summaries, height uint64) (*Epoch, error) {
	if height <= base.height {
		return base.epoch, nil
	}
	_, sum, err := readSummary(stored, height)
	if err != nil || sum.since == base.epoch.Since {
		return base.epoch, err
	}
	return epochAfter(base, stored, sum.since)
}

// epochAfter returns the epoch that follows the last block of another.
func epochAfter(base *Snapshot, stored Summaries, last uint64) (*Epoch, error) {
	before, err := epochAt(base, stored, last)
	if err != nil {
		return nil, err
	}
	hash, sum := base.Head(), &summary{tip: base.tip}
	if last > base.height {
		var h *Header
		if h, sum, err = readSummary(stored, last); err != nil {
			return nil, err
		}
		hash = h.Hash
	}
	if !sum.fits(before) || !sum.ballot.IsDecided() || sum.ballot.End != last {
		return nil, fmt.Errorf("summary of block %d: %w", last, ErrMalformed)
	}
	return before.after(sum.ballot, last, hash), nil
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
