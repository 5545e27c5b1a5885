package replica

import (
	"cmp"
	"errors"
	"fmt"
	"math/bits"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
)

// ErrDiverged means that t+1 members, so a correct one, agree on another state than this node's.
var ErrDiverged = errors.New("the application's state differs from the other members'")

// states compares the hashes of the members' applications.
//
// Each member tells the others each new hash. One that has another for that height answers with
// it, so whichever of two is later gets both to know, and nobody stores a peer's future.
type states struct {
	peers *peers
	own   map[uint64]*ownHash
	// ranks has the heights in own. A height's rank is that of the roundest number since the hash before,
	// and each rank keeps its latest. So old hashes thin out, alike at all members.
	ranks  [65][]uint64
	recent []*ownHash // the latest, in order
	told   []uint64   // for each peer, up to which height in this session

	divergedAt uint64 // or 0
	divergence error
	// scatter describes hashes that differ with no t+1 alike. It lasts for so many more hashes.
	scatter      string
	scatterLasts int
}

type ownHash struct {
	height uint64
	hash   chain.Hash
	// others has the members by the different hash that they said first, and dissenters all of them.
	others     map[chain.Hash]instance.Set
	dissenters instance.Set
}

// Hashed gives the hash of the application's state after a height. Heights ascend, and may be left out.
func (r *Replica) Hashed(height uint64, hash chain.Hash) {
	r.states.add(height, hash)
	r.announceSoon()
}

// Divergence is nil until this node's application is known to be wrong, and then wraps ErrDiverged.
// It changes if an earlier height turns out to differ too. A driver looks at it before each Flush,
// and from then on gives no receipt, read or snapshot.
func (r *Replica) Divergence() error { return r.states.divergence }

func (ss *states) add(height uint64, hash chain.Hash) {
	var last uint64
	if len(ss.recent) > 0 {
		last = ss.recent[len(ss.recent)-1].height
	}
	if height <= last {
		return
	}
	s, rank := &ownHash{height: height, hash: hash}, &ss.ranks[bits.Len64(height^last)]
	ss.own[height], ss.recent = s, append(ss.recent[max(len(ss.recent)+1-keptHashes, 0):], s)
	if *rank = append(*rank, height); len(*rank) > keptHashes {
		delete(ss.own, (*rank)[0])
		*rank = (*rank)[1:]
	}
	if ss.scatterLasts = max(ss.scatterLasts-1, 0); ss.scatterLasts == 0 {
		ss.scatter = ""
	}
}

// reseat forgets who has said what. The peers say it again.
func (ss *states) reseat() {
	ss.told = make([]uint64, ss.peers.N)
	for _, s := range ss.own {
		s.others, s.dissenters = nil, instance.Set{}
	}
}

func (ss *states) resetSession(k int) { ss.told[k] = 0 }

// tell sends a peer the recent hashes that it has not had in this session.
func (ss *states) tell(k int) {
	first := len(ss.recent)
	for first > 0 && ss.recent[first-1].height > ss.told[k] {
		first--
	}
	for _, s := range ss.recent[first:] {
		ss.told[k] = s.height
		ss.peers.send(k, s.message(message.State))
	}
}

func (s *ownHash) message(kind message.Kind) message.Message {
	return message.Message{Kind: kind, Slot: logSlot(s.height), Digest: s.hash}
}

func (ss *states) onHash(from int, m *message.Message) {
	s := ss.own[m.Slot.Number]
	if s == nil || s.hash == m.Digest {
		return
	}
	if m.Kind == message.State {
		ss.peers.send(from, s.message(message.OtherState))
	}
	if !s.dissenters.Add(from) {
		return
	}
	if s.others == nil {
		s.others = make(map[chain.Hash]instance.Set)
	}
	alike := s.others[m.Digest]
	alike.Add(from)
	s.others[m.Digest] = alike
	ss.judge(s, alike)
}

func (ss *states) judge(s *ownHash, alike instance.Set) {
	enough := ss.peers.OneCorrect()
	if ss.peers.N == 3 {
		enough++ // t is 0, but two against one still show which is wrong
	}
	switch {
	case ss.divergedAt != 0 && ss.divergedAt <= s.height:
	case alike.Len() >= enough:
		ss.divergedAt, ss.scatter = s.height, ""
		ss.divergence = fmt.Errorf("%w from height %d on, where %s agree; this node votes, but gives no receipts, reads or snapshots: "+
			"make the application deterministic, and restart the node with the application emptied", ErrDiverged, s.height, ListMembers(ss.peers.epoch, alike))
	case s.dissenters.Len() >= enough && ss.divergedAt == 0:
		ss.scatterLasts = keptHashes
		ss.scatter = cmp.Or(ss.scatter, fmt.Sprintf("the application's state differs from those of %s from height %d on, and no %d of them agree, so nobody can tell "+
			"which is right: make the application deterministic, and restart the nodes with it emptied", ListMembers(ss.peers.epoch, s.dissenters), s.height, enough))
	}
}

// disownApplication has a diverged node go on as one without an application. It drops the
// application's part of all its snapshots, since the state may have been wrong before a hash showed it.
func (r *Replica) disownApplication() {
	if r.states.divergedAt == 0 {
		return
	}
	r.cfg.App, r.jump.stateFrom = NoApp, 0
	for i := range r.keeper.held {
		if h := &r.keeper.held[i]; h.Has(snapshot.App) && (r.jump.transfer == nil || r.jump.transfer.Height != h.Height) {
			height := h.Height
			h.IDs[snapshot.App], r.keeper.changed = snapshot.ID{}, true
			r.plan(func(shelf *snapshot.Shelf, _ Blocks) error { return shelf.Drop(height, snapshot.App) }, nil)
		}
	}
}
