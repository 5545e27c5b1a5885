package replica

import (
	"fmt"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// Rift says of a peer why its votes and this node's must not mix. Both then take the other for
// absent until the session ends. Neither blames the other: nothing shows which of them is wrong.
// A liar gains nothing by a rift, since it could as well be silent.
type Rift string

// The rifts. Each completes a sentence that begins with the peer.
const (
	otherChain        Rift = "has other blocks than this node, as after a data folder is put back from a backup"
	otherRestore      Rift = "was restored from another source or height than this node"
	peerNotRestored   Rift = "has not been restored, and this node has"
	selfNotRestored   Rift = "has been restored, and this node has not"
	peerRestoredAgain Rift = "was restored again after this node had met it"
	selfRestoredAgain Rift = "had met this node before this node was restored again"
)

// riftWith judges a peer by its STATUS. Of two chains, the longer has the hash to compare.
func (r *Replica) riftWith(k int, s *message.Standing) Rift {
	switch era := &r.marks.Era; {
	case s.Blank || r.lacksEra(): // it has no votes, and is yet to learn the era
	case s.Era != era.ID && s.Era == 0:
		return peerNotRestored
	case s.Era != era.ID && era.ID == 0:
		return selfNotRestored
	case s.Era != era.ID:
		return otherRestore
	case isReplaced(era.Copy(r.peers.numbers[k]), s.Copy):
		return peerRestoredAgain
	case isReplaced(s.YourCopy, era.Copy(r.cfg.Group.Self)):
		return selfRestoredAgain
	}
	// A member without blocks can be told so only by a STATUS that was meant for its last process.
	if s.Forked && r.height() > 0 || r.contradicts(s.Height, s.Head) {
		return otherChain
	}
	return ""
}

// isReplaced reports whether a member's data folder is not the one that it has voted with in
// this era. One that has rejoined has a fence for those votes.
func isReplaced(known, present uint32) bool {
	return known != 0 && present != known && present != store.Rejoined
}

func (r *Replica) contradicts(height uint64, tag uint32) bool {
	return tag != 0 && height >= r.history.oldest() && height <= r.height() && tag != message.Tag(r.history.at(height).Hash)
}

// meet reports whether a peer's STATUS lets this node vote with it. The peer's data folder
// is then on record before any vote goes there.
func (r *Replica) meet(k int, s *message.Standing) bool {
	if rift := r.riftWith(k, s); rift != "" {
		r.part(k, rift, s.Height)
		return false
	}
	if era, member := &r.marks.Era, r.peers.numbers[k]; era.ID != 0 && !s.Blank && era.Copy(member) != s.Copy {
		*era, r.commit.Write = era.With(member, max(s.Copy, store.Rejoined)), true
	}
	return true
}

// part ends all dealings with a peer, but for one more STATUS.
func (r *Replica) part(k int, rift Rift, height uint64) {
	r.catchUp.withdraw(k)
	if p := &r.peers.all[k]; p.up && p.rift == "" {
		r.resetSession(k, true)
		p.rift, p.said.Height, p.height, p.highest = rift, height, 0, 0
	}
}

func (r *Replica) partOverChain(members instance.Set) {
	for k := range members.All() {
		r.part(k, otherChain, r.peers.all[k].height)
	}
}

// screensOut reports whether to drop a message because of a rift, which it may itself have shown.
func (r *Replica) screensOut(from int, m *message.Message) bool {
	p := &r.peers.all[from]
	if m.Kind == message.Vouch && r.contradicts(m.Slot.Number, message.Tag(m.Digest)) {
		r.part(from, otherChain, p.height)
	}
	return p.rift != ""
}

// compareVouches parts from the peers that have vouched for another block than the one just committed.
func (r *Replica) compareVouches(height uint64) {
	wanted := r.catchUp.wanted[height]
	if wanted == nil {
		return
	}
	var others instance.Set
	for hash, vouchers := range wanted.vouchers {
		for k := range vouchers.All() {
			if r.contradicts(height, message.Tag(hash)) {
				others.Add(k)
			}
		}
	}
	r.partOverChain(others)
}

// fetchedBlock returns the next block if all of it is here, and it is of this node's chain.
func (r *Replica) fetchedBlock() (*chain.Header, []*chain.Batch) {
	header, batches := r.catchUp.fetched(r.height() + 1)
	if header != nil && header.Parent != r.history.head().Hash {
		r.partOverChain(r.catchUp.wanted[r.height()+1].vouchers[header.Hash])
		return nil, nil
	}
	return header, batches
}

// withdraw forgets what a peer has vouched for, and the blocks that were trusted only thanks to it.
func (c *catchUp) withdraw(k int) {
	for _, b := range c.wanted {
		if b.vouched.Remove(k); b.source == k {
			c.stopAsking(b)
		}
		for hash, vouchers := range b.vouchers {
			if vouchers.Remove(k); vouchers.Len() == 0 {
				delete(b.vouchers, hash)
			} else {
				b.vouchers[hash] = vouchers
			}
		}
		if vouchers := b.vouchers[b.hash]; b.trusted && vouchers.Len() < c.peers.OneCorrect() {
			c.stopAsking(b)
			c.buffered -= b.size
			*b = wantedBlock{vouched: b.vouched, vouchers: b.vouchers}
		}
	}
}

// adviseOnRifts returns a text if so many members have parted from this node that the rest are no quorum.
func (r *Replica) adviseOnRifts() string {
	var parted instance.Set
	last := 0
	for k := range r.peers.all {
		if r.peers.all[k].rift != "" {
			parted.Add(k)
			last = k
		}
	}
	if parted.Len() <= r.group.T() {
		return ""
	}
	return fmt.Sprintf("this node is on another chain than %s, and cannot vote with them: member %d %s; if the others are ready, stop this node, "+
		"move its data folder away and start it with `cluster node --rejoin` (Config.Rejoin); if nobody is, %s",
		ListMembers(r.peers.epoch, parted), r.peers.numbers[last], r.peers.all[last].rift, restoreSteps)
}
