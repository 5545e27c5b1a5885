package replica

import (
	"math"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// peers is what a replica knows of the other members, and what it has for them.
type peers struct {
	instance.Group
	epoch   *chain.Epoch // the trusted one
	numbers []int        // by seat; never changed
	all     []peer
	// linked holds the peers that have said their height in this session, and voters those of them
	// that vote in the same epoch as this node.
	linked, voters instance.Set
	haveEntered    bool             // those have been a quorum
	faults         []instance.Fault // since the last Flush

	// witnesses know this member at a height that it has not reached, and putBackTo is where it was when t+1 did.
	witnesses instance.Set
	putBackTo *uint64

	changed  bool   // a height or a link has, since rank
	frontier uint64 // t+1 members, so a correct one, have committed this height
	stable   uint64 // n−t have, so t+1 correct ones can vouch for it
}

type peer struct {
	session
	epoch   uint32 // the highest in its messages on this connection
	height  uint64 // committed, by its own account
	highest uint64 // of its heights, since it last rejoined
	faults  map[instance.FaultKind]uint64
	// expectedUntil is until when it still passes for a voter in the Status, after either end has changed its epoch.
	expectedUntil time.Duration
}

// session is the part of a peer's state that starts afresh with each connection, and each epoch of either end.
type session struct {
	up            bool
	highestBefore uint64 // the highest of its heights in earlier sessions
	outbox        []message.Message

	said       message.Standing // in its last Status
	rift       Rift
	advancedAt time.Duration // when its height was first heard, or last rose

	told     *message.Standing // in the last Status sent
	vouched  uint64
	linkedAt uint64 // the height of this node when the session began
	probed   bool   // it has been sent the hash at its own height
	invited  uint64 // the last height that this node has asked it to run
	serves   int    // blocks that it has asked for since the last Flush
}

// maxHeight keeps sums with a peer's claim from overflowing.
const maxHeight = 1 << 62

// never is beyond all heights and numbers.
const never = math.MaxUint64

func newPeers(e *chain.Epoch, self int) *peers {
	ps := &peers{Group: instance.Group{N: len(e.Members)}, epoch: e, all: make([]peer, len(e.Members)), changed: true}
	ps.Self, _ = e.Seat(self)
	ps.haveEntered = ps.canVote()
	for _, m := range e.Members {
		ps.numbers = append(ps.numbers, m.Number)
	}
	return ps
}

// reseat keeps what outlives a session.
func (ps *peers) reseat(to *chain.Epoch) {
	old := *ps
	*ps = *newPeers(to, old.numbers[old.Self])
	ps.all, ps.faults, ps.putBackTo = chain.Reseat(old.all, old.epoch, to), old.faults, old.putBackTo
	for k := range ps.all {
		ps.resetSession(k, ps.all[k].up)
	}
}

// seatOf finds a peer by its number.
func (ps *peers) seatOf(member int) (seat int, ok bool) {
	seat, ok = slices.BinarySearch(ps.numbers, member)
	return seat, ok && seat != ps.Self
}

// admitVoter reports whether a linked peer has just turned out to vote in the trusted epoch.
func (ps *peers) admitVoter(k int) bool {
	isNew := ps.all[k].epoch == ps.epoch.Number && ps.all[k].height >= ps.epoch.Since && ps.voters.Add(k)
	ps.haveEntered = ps.haveEntered || ps.canVote()
	return isNew
}

// expectBack is for a peer whose session is about to start afresh on the same connection.
func (ps *peers) expectBack(k int, now time.Duration) {
	if ps.voters.Has(k) {
		ps.all[k].expectedUntil = now + stuckAfter
	}
}

// ahead returns the peers that are in a later epoch.
func (ps *peers) ahead() (ahead instance.Set) {
	for k := range ps.all {
		if ps.all[k].epoch > ps.epoch.Number {
			ahead.Add(k)
		}
	}
	return ahead
}

func (ps *peers) send(k int, m message.Message) {
	if p := &ps.all[k]; p.up && p.rift == "" {
		p.outbox = append(p.outbox, m)
	}
}

func (ps *peers) resetSession(k int, up bool) {
	ps.all[k].session, ps.changed = session{up: up, highestBefore: ps.all[k].highest}, true
	ps.linked.Remove(k)
	ps.voters.Remove(k)
}

// onStatus returns the peer's height before, and whether that is from an earlier session.
func (ps *peers) onStatus(k int, s message.Standing, now time.Duration) (before uint64, isFirst bool) {
	p := &ps.all[k]
	before, isFirst, ps.changed = p.height, ps.linked.Add(k), true
	if p.said = s; isFirst || s.Height > before {
		p.height, p.advancedAt = min(s.Height, maxHeight), now
	}
	if p.highest = max(p.highest, p.height); s.Fenced {
		p.highest = 0
	}
	return before, isFirst
}

// hasQuorum reports whether this node can talk to n−t members, itself included.
func (ps *peers) hasQuorum() bool { return ps.linked.Len()+1 >= ps.Quorum() }

// canVote reports whether as many vote with it.
func (ps *peers) canVote() bool { return ps.voters.Len()+1 >= ps.Quorum() }

// rank works out what the members' heights prove, given this node's.
func (ps *peers) rank(own uint64) {
	heights := make([]uint64, ps.N)
	for k := range ps.all {
		heights[k] = ps.all[k].height
	}
	heights[ps.Self] = own
	slices.Sort(heights)
	ps.changed, ps.frontier, ps.stable = false, heights[ps.N-ps.OneCorrect()], heights[ps.N-ps.Quorum()]
}

// claims returns the linked peers' heights, in ascending order.
func (ps *peers) claims() (heights []uint64) {
	for k := range ps.linked.All() {
		heights = append(heights, ps.all[k].height)
	}
	slices.Sort(heights)
	return heights
}

func (ps *peers) blameAll(faults []instance.Fault) {
	for _, f := range faults {
		ps.blame(f.Member, f.Kind)
	}
}

func (ps *peers) blame(k int, kind instance.FaultKind) {
	p := &ps.all[k]
	if p.faults == nil {
		p.faults = make(map[instance.FaultKind]uint64)
	}
	p.faults[kind]++
	if len(ps.faults) < maxFaultsPerCommit {
		ps.faults = append(ps.faults, instance.Fault{Member: ps.numbers[k], Kind: kind})
	}
}

// takeSends empties the outboxes. It returns nil if they all are empty.
func (ps *peers) takeSends() (sends [][]message.Message) {
	for k := range ps.all {
		p := &ps.all[k]
		if p.serves = 0; len(p.outbox) == 0 {
			continue
		}
		if sends == nil {
			sends = make([][]message.Message, ps.N)
		}
		for i := 0; i < len(p.outbox) && ps.epoch.Number > 0; i++ {
			p.outbox[i].Epoch = ps.epoch.Number
		}
		sends[k], p.outbox = p.outbox, nil
	}
	return sends
}
