package replica

import (
	"cmp"
	"fmt"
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
	kp.wanted.Spacing = kp.spacing() // the closest may have been the leaver's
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
