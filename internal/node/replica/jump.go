package replica

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store"
)

// jump decides when to fetch a snapshot, and which: for a node whose next block its peers have
// dropped, or for an application whose next block its own node has.
type jump struct {
	*shared
	keeper *keeper
	gone   []uint64      // for each peer, the highest block that it has said it no longer keeps
	goneAt time.Duration // since when the next is hard to get, or 0
	dueFor uint64        // the block that it has given up on, or 0
	isKept bool          // the next, by t+1 peers that vouch for it
	// stateFrom is the lowest height whose snapshot would serve the application, or 0 if it needs none.
	stateFrom uint64

	pin      uint64
	transfer *snapshotFetch // or nil
	attempts int            // snapshots that were asked for or begun in vain
	forsaken int            // those of them that were begun
	askedAt  time.Duration
}

// promptAttempts is how many attempts are no cause for an alarm.
const promptAttempts = 4

// resume pins what an earlier process may have been fetching, or catching up from.
func (j *jump) resume(st store.Reader) {
	j.pin = max(st.Shelf().Unfinished(), st.First()-1)
	for _, h := range j.keeper.held {
		if h.Height > j.height() {
			j.pin = max(j.pin, h.Height)
		}
	}
}

func (j *jump) onGone(from int, height uint64) { j.gone[from] = max(j.gone[from], height) }

func (j *jump) droppedBy(height uint64) (peers instance.Set) {
	for k, gone := range j.gone {
		if gone >= height {
			peers.Add(k)
		}
	}
	return peers
}

// isGone reports whether too few peers keep a block to vouch for it.
func (j *jump) isGone(height uint64) bool {
	return j.droppedBy(height).Len() >= max(j.group.Quorum()-1, 1)
}

func (j *jump) isDue() bool { return j.dueFor == j.height()+1 }

// consider gives up on the next block once a peer has dropped it, and fewer than t+1 vouch for it
// and keep it. Blocks are better than a snapshot, so a peer that may keep them gets some time: but
// not anew for each block without end, if it may be a liar that alone keeps them.
func (j *jump) consider(vouchers instance.Set, committedAt time.Duration) {
	next := j.height() + 1
	droppers := j.droppedBy(next)
	for k := range droppers.All() {
		vouchers.Remove(k)
	}
	j.isKept = vouchers.Len() >= j.group.OneCorrect()
	hasHeardEnough := j.isGone(next) || j.peers.hasQuorum() || j.peers.ahead().Len() >= j.group.OneCorrect() // the rest may have left
	if j.isKept || droppers.Len() == 0 || j.peers.frontier < next || !hasHeardEnough {
		j.goneAt = 0
		return
	}
	mayKeep := !j.isGone(next)
	for k := range j.peers.linked.All() {
		mayKeep = mayKeep || !droppers.Has(k) && j.peers.all[k].height >= next && j.peers.all[k].faults[WrongBlock] == 0
	}
	patience := keeperPatience
	if j.cfg.App == PlainApp && droppers.Len() < j.group.OneCorrect() {
		patience = cutOffPatience
	}
	j.goneAt = cmp.Or(j.goneAt, j.clock.now)
	if !mayKeep || j.clock.due(max(j.goneAt, committedAt)+patience) || j.isGone(next) && j.clock.due(j.goneAt+maxKeeperPatience) {
		j.dueFor = next
	}
}

// lowest is the least height that a snapshot must have, or 0 if none is needed.
func (j *jump) lowest() uint64 {
	if slices.ContainsFunc(j.keeper.held, func(h snapshot.Held) bool { return h.Height >= j.stateFrom && h.Has(snapshot.App) }) {
		j.stateFrom = 0
	}
	if j.isDue() {
		return j.dueFor
	}
	return j.stateFrom
}

// advance keeps a transfer going while one is needed, and returns the log's state once that is here.
func (j *jump) advance() *chain.State {
	lowest := j.lowest()
	if t := j.transfer; t != nil && (lowest == 0 || t.Height < lowest) {
		j.transfer = nil
		j.plan(func(shelf *snapshot.Shelf, _ Blocks) error { return shelf.Abandon() }, nil)
	}
	if lowest == 0 {
		if j.attempts, j.forsaken = 0, 0; j.pin != 0 && j.hasCaughtUp() {
			j.pin = 0
		}
		return nil
	}
	if j.transfer == nil || j.isForsaken(j.transfer) {
		j.choose(lowest)
	}
	switch t := j.transfer; {
	case t == nil || !t.advance(j.keeper.own(), j.holders(&t.Offer)) || !j.isDue() || j.isKept:
	case t.state == nil:
		t.load()
	default:
		return t.state
	}
	return nil
}

// hasCaughtUp reports whether n−t members are at most a pipeline ahead. The frontier would not do:
// it is low until t+1 correct peers have spoken, and a restart would cost the pin.
func (j *jump) hasCaughtUp() bool {
	near, _ := slices.BinarySearch(j.peers.claims(), j.height()+j.w+1)
	return near+1 >= j.group.Quorum()
}

func (j *jump) holders(o *snapshot.Offer) (peers instance.Set) {
	for k := range j.peers.linked.All() {
		if j.keeper.members[k].covers(o) {
			peers.Add(k)
		}
	}
	return peers
}

// isForsaken reports whether a snapshot's holders may all be faulty by now. Those could withdraw
// from one that a correct member is serving, so the time that they get grows.
func (j *jump) isForsaken(t *snapshotFetch) bool {
	holders := j.holders(&t.Offer).Len()
	if holders >= j.group.OneCorrect() || t.download == nil {
		t.vouchedAt = j.clock.now
	}
	return t.download != nil && (holders == 0 || j.clock.due(t.vouchedAt+doubled(keeperPatience, j.forsaken, maxStuckPatience)))
}

// choose starts on a snapshot. If there is none it pins a height, for the members to make one.
func (j *jump) choose(lowest uint64) {
	highest := uint64(maxHeight)
	if app := j.cfg.AppHeight; j.cfg.App == PlainApp && app >= lowest && !j.isGone(app+1) && j.attempts <= promptAttempts {
		highest = app // a later one would cut it off
	}
	best := j.bestOffer(lowest, highest, j.cfg.App == RestorableApp)
	if best.Height == 0 && j.isDue() && j.attempts > promptAttempts {
		best = j.bestOffer(lowest, highest, false) // the others may need its votes, so the application has to wait
	}
	// The log's part alone is small, and there may be no other until this node pins one.
	if t := j.transfer; t != nil && best != t.Offer && (best.Height > 0 || !t.Has(snapshot.App) && j.peers.hasQuorum()) {
		j.transfer, j.attempts, j.forsaken = nil, j.attempts+1, j.forsaken+1
	}
	switch {
	case j.transfer != nil:
	case best.Height > 0:
		j.transfer, j.pin = &snapshotFetch{shared: j.shared, Offer: best}, best.Height
	case j.attempts == 0 || j.clock.due(j.askedAt+j.askPatience()):
		if j.attempts > 0 || j.pin < lowest { // the offers for an earlier process's may be on their way
			j.pin = min(highest, j.peers.frontier)
		}
		j.askedAt, j.attempts = j.clock.now, j.attempts+1
		j.clock.due(j.askedAt + j.askPatience())
	}
}

func (j *jump) askPatience() time.Duration {
	return doubled(fetchPatience, (j.attempts-1)/2, maxFetchPatience)
}

// bestOffer returns the snapshot that is pinned, or else the newest, of those that t+1 members
// offer. It has only the parts that this node needs.
func (j *jump) bestOffer(lowest, highest uint64, withApp bool) (best snapshot.Offer) {
	for o := range j.keeper.offeredBy(j.group.OneCorrect(), func(o snapshot.Offer) (snapshot.Offer, bool) {
		needsApp := withApp && (o.Height > j.cfg.AppHeight || j.stateFrom > 0)
		if !needsApp {
			o.IDs[snapshot.App] = snapshot.ID{}
		}
		return o, o.Height >= lowest && o.Height <= highest && o.Has(snapshot.Log) && o.Has(snapshot.App) == needsApp
	}) {
		if o.Height == j.pin || best.Height == 0 || o.Height > best.Height && best.Height != j.pin {
			best = o
		}
	}
	return best
}

func (j *jump) onPiece(from int, m *message.Message) {
	if j.transfer != nil && j.transfer.download != nil {
		j.transfer.download.onPiece(from, m)
	}
}

func (j *jump) resetSession(k int) {
	if j.transfer != nil && j.transfer.download != nil {
		j.transfer.download.release(k)
	}
}

// describeLack says what the node waits for, if no snapshot comes.
func (j *jump) describeLack() string {
	const advice = "no snapshot that enough of them share has come in their place; if that lasts, look at their alarms, lower the load, or let them keep more"
	switch {
	case j.transfer != nil || j.attempts <= promptAttempts:
		return ""
	case j.isDue():
		return fmt.Sprintf("this node lacks block %d and later ones, which the other members no longer keep: %s", j.dueFor, advice)
	}
	return fmt.Sprintf("the application lacks the blocks up to %d, which are pruned, and asks the other members: %s", j.stateFrom, advice)
}

// jumpAhead goes on from a snapshot if it must. That replaces blocks alone: the node's fence and
// its votes above the snapshot's height stay as they are.
func (r *Replica) jumpAhead() {
	r.jump.consider(r.catchUp.vouchersOf(r.height()+1), r.committedAt)
	state := r.jump.advance()
	// An application that cannot be restored first gets what blocks there are.
	if state == nil || r.isNew || len(r.commit.Group.Blocks) > 0 || r.cfg.App == PlainApp && r.application.applied < r.height() {
		return
	}
	height, wasFenced := state.Height(), r.isFenced()
	r.commit.Finished = append(r.commit.Finished, r.skipOwnBatches(state)...)
	if state.Seats().Number != r.peers.epoch.Number {
		r.stopVoting()
	}
	for s := range r.heights(r.floor()) {
		if s.id.Number <= height {
			r.slots.retire(s)
		}
	}
	r.chain, r.history = state, history{height, state.Recent()}
	if r.marks.Floors[message.LaneLog] = height + 1; r.isOutdated() {
		r.onEpochEnd(wasFenced)
	}
	if r.followEpochs(); r.votes {
		r.marks.Streams = r.history.head().Next
		if wasFenced && !r.isFenced() {
			r.streams.passFence()
		}
		r.streams.retire(r.marks.Streams)
		r.streams.recheckLinks()
	}
	r.catchUp.dropUpTo(height)
	r.commit.Group.Jump = &store.Jump{Height: height, Head: r.history.head().Hash, KeepsOld: r.cfg.Retain == 0}
	r.commit.Write = true
	r.application.sizes, r.application.bytes = nil, 0
	r.keeper.reliedOn, r.keeper.changed = []uint64{height}, true
	r.jump.transfer, r.committedAt, r.peers.changed = nil, r.clock.now, true
	r.announceSoon()
}

// skipOwnBatches returns the submissions whose outcome a jump to a state hides.
func (r *Replica) skipOwnBatches(state *chain.State) []*Submission {
	if !r.votes {
		return nil
	}
	before, _ := r.chain.TxsOf(r.cfg.Group.Self)
	after, isMember := state.TxsOf(r.cfg.Group.Self)
	if !isMember {
		after = never
	}
	next := uint64(never)
	if state.Seats().Number == r.peers.epoch.Number {
		next = state.Anchor().Next[r.group.Self]
	}
	return r.sender.onSnapshot(r.streams.next(r.group.Self), next, after-before)
}
