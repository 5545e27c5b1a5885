package replica

import (
	"cmp"
	"fmt"
	"iter"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store"
)

// keeper decides which snapshots this node takes and keeps, and which blocks it may prune.
//
// Blocks go only up to a *common* snapshot, one that n−t members hold. Then t+1 correct ones
// can vouch for it, and each keeps it until it has a newer common one. The t others cannot hold
// that up.
type keeper struct {
	*shared
	held   []snapshot.Held
	common snapshot.Held
	// dropping has the heights that chores will take off the shelf, in their order.
	dropping []uint64
	// reliedOn has the heights of the snapshots that may stand in for pruned blocks. They stay until
	// a later one is common, also if peers withdraw them. After a start that could be any of the oldest.
	reliedOn []uint64
	// members has what each has said in this session, this one too.
	members []offers
	told    instance.Set // what this one says now
	pins    []pin
	wanted  snapshot.Plan

	// recent has the log's state at the last W+1 heights, whose blocks may be dropped already. t+1
	// correct members have reached one of them.
	recent []*chain.Snapshot

	bytes     uint64 // the chain's
	changed   bool
	changedAt time.Duration
	differing string
}

// pin is a peer's. It outlives the session, so that a transfer can go on after a restart.
type pin struct {
	height uint64
	seenAt uint64 // the chain's bytes when the peer was last linked
	// madeFor is the last height for which this node has tried to make it a snapshot, and madeAt when it may again.
	madeFor uint64
	madeAt  time.Duration
	made    int // of the application's state
}

func newKeeper(s *shared) *keeper {
	return &keeper{shared: s, members: make([]offers, s.group.N), pins: make([]pin, s.group.N), changed: true}
}

func (kp *keeper) resume(st store.Reader, g chain.Growth) {
	kp.held, kp.bytes = st.Shelf().List(), g.Bytes
	for _, h := range kp.held {
		if st.First() > 1 && h.Height+1 >= st.First() && len(kp.reliedOn) < kp.group.T()+2 {
			kp.reliedOn = append(kp.reliedOn, h.Height)
		}
	}
}

func (kp *keeper) reseat(from, to *chain.Epoch) {
	kp.members, kp.pins = chain.Reseat(kp.members, from, to), chain.Reseat(kp.pins, from, to)
	for k := range kp.members {
		if k != kp.group.Self {
			kp.resetSession(k)
		}
	}
}

func (kp *keeper) own() *offers { return &kp.members[kp.group.Self] }

func (kp *keeper) onBlock(b *chain.Block) {
	kp.recent = append(kp.recent[minus(uint64(len(kp.recent)), kp.w):], b.Snapshot)
}

func (kp *keeper) onShelved(held []snapshot.Held) {
	held = slices.DeleteFunc(held, func(h snapshot.Held) bool { return slices.Contains(kp.dropping, h.Height) })
	kp.changed = kp.changed || !slices.Equal(held, kp.held)
	kp.held = held
}

func (kp *keeper) onOffers(from int, payload []byte) {
	o, ok := parseOffers(payload)
	if !ok {
		kp.peers.blame(from, instance.MalformedVote)
		return
	}
	kp.members[from], kp.pins[from].height, kp.changed = o, o.Pin, true
}

func (kp *keeper) resetSession(k int) {
	if kp.members[k], kp.changed = (offers{}), true; kp.own().equal(&offers{}) {
		kp.told.Add(k)
	} else {
		kp.told.Remove(k)
	}
}

// dropsAtWill reports whether this node's History alone decides which blocks it has.
func (s *shared) dropsAtWill() bool { return !s.isDurable() && s.cfg.App != RestorableApp }

// review follows up a change on the shelf or in the peers' offers.
func (kp *keeper) review() {
	if kp.changed {
		kp.changed = false
		kp.wanted.Spacing, kp.differing = kp.spacing(), kp.describeDifference()
		kp.findCommon()
		kp.dropNeedless()
		kp.update(kp.own().Pin)
	}
}

// advance takes the chain's state, and the pin that this node needs.
func (kp *keeper) advance(state *chain.State, pinned uint64, committedAt time.Duration) {
	kp.bytes = state.Growth().Bytes
	for k := range kp.peers.linked.All() {
		switch p := &kp.pins[k]; {
		case p.height == 0 || p.height == p.madeFor || p.height > kp.height() || !kp.clock.due(p.madeAt):
		case kp.cfg.App == RestorableApp:
			kp.takeFor(p, committedAt)
		default:
			kp.makeFor(p, state)
		}
		kp.pins[k].seenAt = kp.bytes
	}
	if pinned != kp.own().Pin {
		kp.update(pinned)
	}
	for k := range kp.peers.linked.All() {
		if kp.told.Add(k) {
			kp.peers.send(k, kp.own().message())
		}
	}
	// A chain that has stood still since Retain was set would never reach a snapshot's height.
	if kp.wanted.Spacing > 0 && kp.common.Height == 0 && len(kp.held) < firstTries && kp.peers.hasQuorum() &&
		kp.clock.due(max(committedAt, kp.changedAt)+stillAfter) {
		kp.wanted.Now = kp.height()
	}
}

func (kp *keeper) update(pinned uint64) {
	now := offers{needs: needs{Spacing: kp.ownSpacing(), Pin: pinned, Common: kp.common.Height}}
	for _, h := range kp.held[max(len(kp.held)-maxOffers, 0):] {
		now.held, now.NeedsBlocks = append(now.held, h.Offer), kp.cfg.App == PlainApp
	}
	if !now.equal(kp.own()) {
		*kp.own(), kp.told, kp.changedAt = now, instance.Set{}, kp.clock.now
	}
}

func (kp *keeper) ownSpacing() uint64 {
	if kp.cfg.Retain == 0 || kp.dropsAtWill() {
		return 0
	}
	return max(kp.cfg.Retain/8, 1)
}

// spacing is the closest that a member needs. Below a floor it takes a correct member's word.
func (kp *keeper) spacing() uint64 {
	asked := make([]uint64, kp.group.N)
	for k := range asked {
		asked[k] = cmp.Or(kp.members[k].Spacing, math.MaxUint64)
	}
	slices.Sort(asked)
	least := min(max(asked[0], spacingFloor), asked[kp.group.T()], cmp.Or(kp.ownSpacing(), math.MaxUint64))
	if least == math.MaxUint64 {
		return 0
	}
	return least
}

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

// dropNeedless keeps the common snapshot and the one before, which are the oldest, and the newest
// two. One between them waits for slow members, the longer the more of them take it.
func (kp *keeper) dropNeedless() {
	oldest := max(slices.Index(kp.held, kp.common)-1, 0)
	var kept []snapshot.Held
	for i, h := range kp.held {
		waits := h.Height > kp.height() || kp.bytes < h.Bytes+2*h.Stride
		if i >= oldest && (i < oldest+2 || i+2 >= len(kp.held) || waits || slices.Contains(kp.reliedOn, h.Height)) || kp.isPinned(&h) || h.Height == kp.base() {
			kept = append(kept, h)
			continue
		}
		kp.dropping = append(kp.dropping, h.Height)
		kp.plan(func(shelf *snapshot.Shelf, _ Blocks) error {
			return cmp.Or(shelf.Drop(h.Height, snapshot.App, snapshot.Log), shelf.Sweep(h.Height))
		}, func() { kp.dropping = kp.dropping[1:] })
	}
	kp.held = kept
}

// base is the height of the newest snapshot from which this node could start, or 0. It may be the only one.
func (kp *keeper) base() (height uint64) {
	for _, h := range kp.held {
		if h.Has(snapshot.Log) && h.Height <= kp.height() {
			height = h.Height
		}
	}
	return height
}

func (kp *keeper) isPinned(h *snapshot.Held) bool {
	return kp.bytes <= h.Bytes+kp.pinnedBytes(h) && slices.ContainsFunc(kp.pins, func(p pin) bool { return p.height == h.Height })
}

// pinnedBytes is how far the chain may grow beyond a snapshot that is being fetched. On a link
// that outruns the chain, it grows by less than the snapshot's size during the transfer.
func (kp *keeper) pinnedBytes(h *snapshot.Held) uint64 {
	return cmp.Or(kp.cfg.Retain, 8*min(kp.wanted.Spacing, 1<<40))/4*5 + 4*h.Size
}

// takeFor takes a snapshot that a peer has pinned at the end of a chain that stands still, perhaps for
// want of its votes. That may be costly and the peer a liar, so the pause grows.
func (kp *keeper) takeFor(p *pin, committedAt time.Duration) {
	if p.height == kp.height() && kp.clock.due(committedAt+stillAfter) {
		kp.wanted.Now = p.height
		p.madeFor, p.madeAt, p.made = p.height, kp.clock.now+doubled(keeperPatience, p.made, rejoinInterval), p.made+1
	}
}

// makeFor makes the snapshot that a peer has pinned, if the log's state at that height is still in
// memory. Members that drop at will have no other, and may be too few to vouch for it alone.
func (kp *keeper) makeFor(p *pin, state *chain.State) {
	height := p.height
	if p.madeFor, p.madeAt = height, kp.clock.now+fetchPatience/2; kp.isDurable() {
		p.madeAt = kp.clock.now + keeperPatience
	}
	var log *chain.Snapshot
	if height == state.Height() {
		log = state.Snapshot()
	} else if i := slices.IndexFunc(kp.recent, func(s *chain.Snapshot) bool { return s.Height() == height }); i >= 0 {
		log = kp.recent[i]
	}
	kp.plan(func(shelf *snapshot.Shelf, blocks Blocks) error {
		if log == nil {
			if b, _ := blocks.Block(height); b != nil {
				log = b.Snapshot
			}
		}
		if log != nil && !slices.ContainsFunc(shelf.List(), func(h snapshot.Held) bool { return h.Height == height }) {
			_ = shelf.Take(log, nil) // without it, the peer asks for a later one
		}
		return nil
	}, nil)
}

// retention says which blocks may go, given those that the application has.
func (kp *keeper) retention(applied uint64) store.Retention {
	if kp.cfg.Retain == 0 {
		return store.Retention{}
	}
	r := store.Retention{UpTo: min(kp.common.Height, applied, kp.floor()), Bytes: kp.cfg.Retain, PinnedBytes: kp.pinnedBytes(&kp.common)}
	if kp.dropsAtWill() {
		r.UpTo = math.MaxUint64
	}
	for k, p := range kp.pins {
		if next := max(p.height, kp.peers.all[k].height) + 1; p.height > 0 && kp.bytes-p.seenAt <= r.PinnedBytes {
			r.Pinned = min(cmp.Or(r.Pinned, next), next)
		}
	}
	return r
}

// describeExcess says why the node keeps much more than it should, if it does.
func (kp *keeper) describeExcess() string {
	if kp.ownSpacing() == 0 || len(kp.held) < firstTries {
		return ""
	}
	base, last := cmp.Or(kp.common, kp.held[0]), kp.held[len(kp.held)-1]
	if base.Height >= kp.held[len(kp.held)-firstTries].Height || kp.bytes <= base.Bytes+max(2*kp.cfg.Retain, 4*last.Size) || !kp.peers.hasQuorum() {
		return ""
	}
	return fmt.Sprintf("no block after height %d is pruned, since fewer than %d members hold the same later snapshot: "+
		"see that their applications keep up, and can write snapshots", base.Height, kp.group.Quorum())
}
