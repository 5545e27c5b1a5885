package replica

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
)

// ErrRemoved means that this member is one no longer.
var ErrRemoved = errors.New("this member has been removed from the cluster")

// departure finds out when a removed member may stop. The others may need it to finish its last
// epoch: its votes, its word for the last block, or the blocks before.
type departure struct {
	turnedAway instance.Set  // the peers that have said that it is removed
	begunAt    time.Duration // when t+1 had gone on without it, or 0
	isOver     bool
}

// TurnedAway says that a member has refused this one a link, as a former member.
func (r *Replica) TurnedAway(member int) {
	if k, ok := r.peers.seatOf(member); ok {
		r.departure.turnedAway.Add(k)
	}
}

// settledEpoch stays behind the trusted one until n−t of that one's members have entered it. Until then the
// leaver's word may be needed to bring the rest there, and turning it away would stop it.
func (r *Replica) settledEpoch() *chain.Epoch {
	e := r.chain.Epoch()
	if e.Number > r.peers.epoch.Number {
		return e.At(r.peers.epoch.Number)
	} else if e.Before != nil && r.height() == e.Since && !r.peers.haveEntered {
		return e.Before
	}
	return e
}

// depart ends a removed member's part once 2t+1 others have gone on, since the rest can follow the t+1
// correct ones among them. If only t+1 have turned it away, it waits a while for the rest.
func (r *Replica) depart() {
	d, gone := &r.departure, r.departure.turnedAway
	if r.chain.Epoch().HasRemoved(r.cfg.Group.Self) {
		for k := range r.peers.ahead().All() {
			gone.Add(k)
		}
	}
	if d.isOver {
		r.commit.Finished = append(r.commit.Finished, r.sender.failAll(false)...)
	}
	if d.isOver || gone.Len() < r.group.OneCorrect() {
		return
	}
	patience := departurePatience
	for k := range r.peers.linked.All() {
		if !gone.Has(k) {
			patience = maxDeparturePatience
		}
	}
	d.begunAt = cmp.Or(d.begunAt, max(r.clock.now, 1))
	isSpared := gone.Len() >= r.group.MostlyCorrect() || d.turnedAway.Len() >= r.group.OneCorrect() && r.clock.due(d.begunAt+patience)
	if !isSpared || r.isFetchingLastBlocks() && !r.clock.due(d.begunAt+departurePatience) {
		return
	}
	d.isOver, r.commit.Removed = true, true
	r.commit.Finished = append(r.commit.Finished, r.sender.failAll(false)...)
	if e := r.chain.Epoch(); e.HasRemoved(r.cfg.Group.Self) { // so that it needs nobody to tell it at its next start
		r.stopVoting()
		r.marks.Epoch, r.journal, r.commit.Write = e, nil, true
	}
}

func (r *Replica) isFetchingLastBlocks() bool {
	_, isTrusted := r.catchUp.trustedSince(r.height() + 1)
	return isTrusted && r.peers.linked.Len() > 0
}

// isLeaving reports whether the members have decided to remove this one.
func (r *Replica) isLeaving() bool {
	v := r.chain.Ballot()
	return r.votes && v.IsDecided() && v.Decided.Remove == r.peers.epoch.Members[r.group.Self].Key
}

func removedError(done, count int) error {
	return fmt.Errorf("%w: of the %d transactions submitted together, the first %d have committed and the rest never will; submit those at another member",
		ErrRemoved, count, done)
}

var errRemovedInFlight = fmt.Errorf("%w, and %w: it lacks the last blocks, in which the transaction may have committed; a retry with its key at another member is safe",
	ErrRemoved, ErrUnknownOutcome)
