package sim

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store"
)

const (
	// keptSnapshots is how many a shelf holds beside those that are pinned, or wait for slow members.
	keptSnapshots = 4
	// transferPatience covers the timers by which a member gives up on blocks, and on a snapshot.
	transferPatience = 30 * time.Second
)

// appWatch is what the checker knows of a run with snapshots.
type appWatch struct {
	outcomes []outcome // by height, from 0
	// calmAt is since when the network has been timely, and no correct member has lagged.
	calmAt                       time.Duration
	largestBlock, growthPerWrite int
}

// keeping is what it knows of one member there.
type keeping struct {
	holdings
	hasHeld        []snapshot.Held
	applied, fence uint64
	hasJumped      bool // in this life
	hasLostData    bool
}

// outcome is what follows from the chain up to a block.
type outcome struct {
	app   appState
	log   instance.Digest // zero until a member has shown it
	bytes int
	at    time.Duration
}

// holdings is what a member has in its store.
type holdings struct {
	first, height uint64
	shelf         []snapshot.Held
}

// outcomeOf compares the log's state after a block, which has every key with its receipt, with the other members'.
func (c *checker) outcomeOf(member int, b *chain.Block) {
	if b.Height == uint64(len(c.outcomes)) {
		last := c.outcomes[b.Height-1]
		c.outcomes = append(c.outcomes, outcome{app: last.app.after(b), bytes: int(b.Growth().Bytes), at: *c.now})
		c.largestBlock = max(c.largestBlock, c.outcomes[b.Height].bytes-last.bytes)
	}
	if b.Snapshot == nil {
		return
	}
	o, log := &c.outcomes[b.Height], instance.Sum(b.Snapshot.Encode())
	if o.log = cmp.Or(o.log, log); o.log != log {
		c.fail(TrueState, "node %d's state of the log after block %d is not that of the others", member, b.Height)
	}
}

func (c *checker) appState(member int, s appState) {
	if c.members[member].applied = s.height; s.height >= uint64(len(c.outcomes)) || s != c.outcomes[s.height].app {
		c.fail(TrueState, "node %d's application has a state at height %d that the chain does not give", member, s.height)
	}
}

// jumped takes a member's jump, and its fence after that. Only its peers' heights may lower the
// fence, and those are above its own.
func (c *checker) jumped(member int, j *store.Jump, fence uint64) {
	w, height := &c.members[member], j.Height
	if w.fence > height && fence <= height {
		c.fail(NoConflict, "node %d jumps to height %d and takes down its fence at %d", member, height, w.fence)
	}
	if height <= c.log.Height(member) || j.Head != c.log.Hash(height) {
		c.fail(Agreement, "node %d jumps from height %d to a block %d that is not a later one of the chain", member, c.log.Height(member), height)
	}
	c.log.Resume(member, height)
	w.hasJumped, w.first = true, height+1
}

// skipped takes a submission that has ended with an error.
func (c *checker) skipped(member int, txs []string, committed int, err error) {
	w := &c.members[member]
	if errors.Is(err, replica.ErrRemoved) {
		c.refused(member, txs, committed, err)
	} else if !errors.Is(err, replica.ErrUnknownOutcome) || !w.hasJumped {
		c.fail(NoFailure, "node %d: %v", member, err)
	}
	w.unanswered -= len(txs)
	w.pending = slices.DeleteFunc(w.pending, func(p pendingTx) bool { return slices.Contains(txs, p.tx) })
}

// leastRetain is the smallest Retain of a correct member, or 0 if none has one.
func (c *checker) leastRetain() (least int) {
	for _, k := range c.correct() {
		if retain := c.Hosts[k].Retain; retain > 0 {
			least = min(cmp.Or(least, retain), retain)
		}
	}
	return least
}

func (c *checker) planned(member int, plan snapshot.Plan) {
	if need := cmp.Or(c.leastRetain()/8, 1<<20); plan.Spacing != 0 && plan.Spacing < uint64(need) {
		c.fail(BoundedStorage, "node %d plans a snapshot every %d bytes, where no correct member needs more than one in %d", member, plan.Spacing, need)
	}
}

// holds takes a member's store, whenever that may have changed.
func (c *checker) holds(member int, h holdings) {
	w := &c.members[member]
	before := w.holdings
	if w.holdings = h; h.first > max(before.first, w.applied+1) && c.Hosts[member].App != NoApp {
		c.fail(SafePruning, "node %d prunes block %d, though its application is at height %d", member, h.first-1, w.applied)
	}
	if len(h.shelf) > c.mostSnapshots() {
		c.exceed(BoundedStorage, "node %d holds %d snapshots", member, len(h.shelf))
	}
	for _, held := range h.shelf {
		if !slices.Contains(w.hasHeld, held) {
			w.hasHeld = append(w.hasHeld, held)
		}
	}
	if h.first != before.first && c.Changes == nil && !c.canCatchUp() {
		c.fail(SafePruning, "a member with an empty disk could not catch up after a change at node %d:%s", member, c.describeHoldings())
	}
}

// canCatchUp reports whether t+1 correct members have held one snapshot and keep the blocks after it,
// whichever others fail. That they can still serve some snapshot shows when a laggard needs one.
// Members that make them on demand promise nothing.
func (c *checker) canCatchUp() bool {
	var stores []holdings
	hasApp := false
	for _, k := range c.correct() {
		if h := c.Hosts[k]; h.NoDir && h.App == NoApp {
			return true
		} else if hasApp = hasApp || h.App != NoApp; !c.members[k].hasLostData {
			stores = append(stores, holdings{c.members[k].first, c.members[k].height, c.members[k].hasHeld})
		}
	}
	g := instance.Group{N: len(c.Members)}
	needed := g.OneCorrect() + len(stores) - g.Quorum()
	enough := func(has func(holdings) bool) bool {
		return len(stores)-len(slices.DeleteFunc(slices.Clone(stores), has)) >= needed
	}
	base := uint64(0)
	for _, h := range stores {
		for _, held := range h.shelf {
			isShared := enough(func(other holdings) bool { return slices.Contains(other.shelf, held) })
			if isShared && held.Has(snapshot.Log) && held.Has(snapshot.App) == hasApp {
				base = max(base, held.Height)
			}
		}
	}
	for next := base + 1; enough(func(h holdings) bool { return h.height >= next }); next++ {
		if !enough(func(h holdings) bool { return h.first <= next && next <= h.height }) {
			return false
		}
	}
	return true
}

// transferTime is the longest that a member takes to go on from a snapshot, in a timely network.
func (c *checker) transferTime() time.Duration {
	if !c.Snapshots {
		return 0
	}
	return transferPatience + 4*(c.heightTime()+c.slowest.timeToSend(len(c.Members)*c.StateSize))
}

// tidyingTime lets the last offers arrive, and the last blocks be pruned.
func (c *checker) tidyingTime() time.Duration {
	if !c.Snapshots {
		return 0
	}
	return c.heightTime() + c.slowest.Write
}

// mostSnapshots allows a pin for each member, and two that wait for each doubling of the chain.
func (c *checker) mostSnapshots() int {
	return keptSnapshots + len(c.Members) + 2*bits.Len(uint(len(c.outcomes)))
}

// shelfSize is the most that a shelf's files take.
func (c *checker) shelfSize() int {
	if !c.Snapshots {
		return 0
	}
	return c.mostSnapshots() * (c.StateSize + 8*chunkSize)
}

// keptInTheEnd checks a member's blocks, and its folder unless the size is 0, against its Retain.
func (c *checker) keptInTheEnd(member, folder int) {
	w, retain := &c.members[member], c.Hosts[member].Retain
	if retain == 0 || !c.isPruningDue() {
		return
	}
	size, most := 0, 0
	for _, k := range c.correct() {
		most = max(most, c.Hosts[k].Retain)
		for _, held := range c.members[k].shelf {
			size = max(size, int(held.Size))
		}
	}
	limit := max(retain, 2*max(most/8, size, 3*c.growthPerWrite))
	if slices.Contains(c.Members, faulty.Hoarding) {
		limit = max(limit, retain*5/4+4*size)
	}
	limit += 2*c.fileSize() + 2*c.largestBlock
	kept := c.outcomes[w.height].bytes - c.outcomes[w.first-1].bytes
	calm, _ := slices.BinarySearchFunc(c.outcomes, c.calmAt, func(o outcome, at time.Duration) int { return cmp.Compare(o.at, at) })
	hadTime := calm < len(c.outcomes) && c.outcomes[w.height].bytes-c.outcomes[calm].bytes > limit
	if hadTime && (kept > limit || len(w.shelf) > keptSnapshots+len(c.Members)) {
		c.exceed(BoundedStorage, "node %d keeps %d snapshots, and %d bytes of blocks where %d would do:%s", member, len(w.shelf), kept, limit, c.describeHoldings())
	}
	if limit = 2*kept + (len(w.shelf)+2)*(size+6*chunkSize) + 2*spareSegments*c.fileSize(); folder > limit {
		c.exceed(BoundedStorage, "node %d's folder has %d bytes for %d of blocks and %d snapshots", member, folder, kept, len(w.shelf))
	}
}

// isPruningDue reports whether t+1 correct members ask for snapshots, so that all take them.
func (c *checker) isPruningDue() bool {
	asking := slices.DeleteFunc(c.correct(), func(k int) bool { return c.Hosts[k].Retain == 0 || c.Hosts[k].NoDir && c.Hosts[k].App == NoApp })
	return len(asking) >= instance.Group{N: len(c.Members)}.OneCorrect()
}

// wrote takes the heights that a member had reached when it began a snapshot, and when it ended.
func (c *checker) wrote(from, to uint64) {
	c.growthPerWrite = max(c.growthPerWrite, c.outcomes[to].bytes-c.outcomes[from].bytes)
}

// noteCalm moves the start of the calm on, while the network is not timely or a member lags.
func (c *checker) noteCalm() {
	const slack = 4
	for _, k := range c.correct() {
		if *c.now < c.Timely || c.progress(k)+slack < uint64(len(c.outcomes)) {
			c.calmAt = *c.now
		}
	}
}

// progress is the height that a member's chain and its application have both reached.
func (c *checker) progress(member int) uint64 {
	if c.Hosts[member].App == NoApp {
		return c.log.Height(member)
	}
	return min(c.log.Height(member), c.members[member].applied)
}

func (c *checker) describeHoldings() (text string) {
	for _, k := range c.correct() {
		h := c.members[k].holdings
		var heights []uint64
		for _, held := range h.shelf {
			heights = append(heights, held.Height)
		}
		text += fmt.Sprintf("\nnode %d: blocks %d to %d, snapshots %v", k, h.first, h.height, heights)
	}
	return text
}
