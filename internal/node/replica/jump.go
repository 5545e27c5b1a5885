package replica

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// jump fetches a snapshot of the log's state, for a node whose next block its peers have dropped.
// Else such a node could never vote again, and t+1 of them would halt the cluster.
type jump struct {
	*shared
	gone   []uint64      // for each peer, the highest block that it has said it no longer keeps
	goneAt time.Duration // since when enough of them have said so of the next, or 0
	isDue  bool
	fence  uint64 // the least that the last jump allows

	*attempt // or nil
	attempts int
	failed   instance.Set // at most t sources that have let this node wait
}

// promptAttempts is how many attempts are no cause for an alarm.
const promptAttempts = 4

// attempt is the transfer of one snapshot.
type attempt struct {
	target   uint64
	heardAt  time.Duration
	offers   map[int]instance.Digest // each peer's manifest
	manifest *chain.Manifest         // once t+1 members, so a correct one, offer it
	source   int
	chunks   [][]byte
}

func (j *jump) onGone(from int, height uint64) { j.gone[from] = max(j.gone[from], height) }

// isGone reports whether too few peers keep a block to vouch for it.
func (j *jump) isGone(height uint64) bool { return j.droppedBy(height) >= max(j.group.Quorum()-1, 1) }

func (j *jump) droppedBy(height uint64) (count int) {
	for _, gone := range j.gone {
		if gone >= height {
			count++
		}
	}
	return count
}

// consider works out isDue. An application would rather have the blocks, so a peer that may keep them gets some time.
func (j *jump) consider(committedAt time.Duration) {
	if !j.isGone(j.height()+1) || j.peers.frontier <= j.height() {
		j.isDue, j.goneAt, j.attempt, j.attempts = false, 0, nil, 0
		return
	}
	mayKeep := false
	for k := range j.peers.linked.All() {
		mayKeep = mayKeep || j.gone[k] <= j.height() && j.peers.all[k].height > j.height()
	}
	j.goneAt = cmp.Or(j.goneAt, j.clock.now)
	j.isDue = !mayKeep || j.clock.due(max(j.goneAt, committedAt)+keeperPatience)
}

// advance keeps an attempt going, and returns the state once it is here.
func (j *jump) advance() (*chain.State, error) {
	t := j.attempt
	if t != nil && t.manifest != nil && len(t.chunks) == len(t.manifest.Chunks) {
		j.attempt, j.attempts = nil, 0
		return chain.Restore(j.rules, t.target, t.manifest.Head, t.chunks)
	}
	if t == nil || j.clock.due(j.deadline()) {
		j.retry()
		j.clock.due(j.deadline())
	}
	return nil, nil
}

func (j *jump) deadline() time.Duration {
	return j.heardAt + doubled(fetchPatience, (j.attempts-1)/2, maxFetchPatience)
}

// retry asks all peers for a manifest.
func (j *jump) retry() {
	if j.attempt != nil && j.manifest != nil && j.failed.Add(j.source) && j.failed.Len() > j.group.T() {
		j.failed = instance.Set{}
	}
	j.attempts++
	j.attempt = &attempt{target: j.nextTarget(), heardAt: j.clock.now, offers: make(map[int]instance.Digest)}
	for k := range j.peers.linked.All() {
		j.ask(k, 0)
	}
}

// nextTarget prefers a snapshot that skips nothing that the application lacks, and then one after
// which W blocks exist: the node cannot vote before it has those, and the others may need its
// votes to make them. The newest is surest to be kept, so it gets every second turn once a correct
// peer has dropped the last target, or more attempts have failed than t sources can spoil.
func (j *jump) nextTarget() uint64 {
	app, newest, isEarly := j.cfg.AppHeight, j.peers.frontier, j.attempts <= 2*j.group.OneCorrect()
	switch {
	case app > j.height() && app <= newest && !j.isGone(app) && isEarly:
		return app
	case newest <= j.height()+j.w, j.attempts%2 == 0 && (!isEarly || j.droppedBy(j.target) >= j.group.OneCorrect()):
		return newest
	default:
		return newest - j.w
	}
}

func (j *jump) ask(k, piece int) {
	m := message.Message{Kind: message.GetSnapshot, Slot: logSlot(j.target)}
	binary.BigEndian.PutUint32(m.Digest[:], uint32(piece))
	j.peers.send(k, m)
}

func (j *jump) onPiece(from int, m *message.Message) {
	switch t := j.attempt; {
	case t == nil || m.Slot.Number != t.target:
	case t.manifest == nil:
		j.onManifest(from, m)
	case len(t.chunks) < len(t.manifest.Chunks) && m.Digest == t.manifest.Chunks[len(t.chunks)]:
		t.chunks, t.heardAt = append(t.chunks, m.Payload), j.clock.now
		if next := len(t.chunks) + chunksAtOnce; next <= len(t.manifest.Chunks) {
			j.ask(t.source, next)
		}
	}
}

func (j *jump) onManifest(from int, m *message.Message) {
	j.offers[from] = m.Digest
	var offerers []int
	for k := range j.group.N {
		if j.offers[k] == m.Digest {
			offerers = append(offerers, k)
		}
	}
	if len(offerers) < j.group.OneCorrect() {
		return
	}
	manifest, err := chain.ParseManifest(m.Payload)
	if err != nil {
		return // a chunk of the attempt before
	}
	j.manifest, j.heardAt, j.source = manifest, j.clock.now, slices.DeleteFunc(offerers, j.failed.Has)[0]
	for piece := range min(chunksAtOnce, len(manifest.Chunks)) {
		j.ask(j.source, piece+1)
	}
}

// jumpAhead goes on from a snapshot if it must. A data folder cannot, since it holds the whole chain.
func (r *Replica) jumpAhead() {
	if r.jump.consider(r.committedAt); !r.jump.isDue || r.isDurable() || r.application.applied < r.height() {
		return
	}
	state, err := r.jump.advance()
	if r.err = err; state == nil || state.Height() <= r.height() {
		return
	}
	// The next W heights build on blocks that this node lacks. So it forgets its votes there, and
	// casts no more, as if it had lost them.
	height := state.Height()
	r.jump.fence, r.jump.isDue = height+r.w, false
	for s := range r.heights(r.floor()) {
		if s.id.Number <= r.jump.fence {
			r.slots.retire(s)
		}
	}
	self := r.group.Self
	r.sender.onSnapshot(r.streams.next(self), state.Anchor().Next[self], state.TxsOf(self)-r.chain.TxsOf(self))
	r.chain, r.history = state, history{height, []chain.Anchor{state.Anchor()}}
	r.marks.Fence, r.marks.Floors[message.LaneLog], r.marks.Streams = max(r.marks.Fence, r.jump.fence), height+1, r.history.head().Next
	r.streams.retire(r.marks.Streams)
	r.streams.recheckLinks()
	for h := range r.catchUp.wanted {
		if h <= height {
			r.catchUp.drop(h)
		}
	}
	r.application.applied, r.committedAt, r.peers.changed = height, r.clock.now, true
	r.announceSoon()
}

func (r *Replica) adviseOnGoneBlocks() string {
	advice := "no snapshot has come in their place yet; if that lasts, lower the load or raise the members' History"
	if r.isDurable() {
		advice = "a data folder needs the whole chain, so rejoin without one; or, if a member has the whole chain, give all a Dir and restore them"
	}
	return fmt.Sprintf("this node lacks block %d and later ones, which the other members no longer keep: %s", r.height()+1, advice)
}
