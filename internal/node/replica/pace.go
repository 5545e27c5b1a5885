package replica

import (
	"time"

	"github.com/dbft/dbft/instance"
)

// pace decides how long a node waits for other members' proposals.
//
// It does not wait for an absent member, and gives the others a grace about as
// long as the quorum took. A member that is always later than that says that it
// is starving; once t+1 batches of a block repeat this, all correct nodes extend
// their wait for it, one pipeline length on. Each such wait is followed by a longer rest,
// so a faulty member cannot set the pace by pretending to starve.
type pace struct {
	quorumTime time.Duration // smoothed: from opening a height to n−t decisions
	openedAt   time.Duration

	extendedWait *extendedWait
	restUntil    time.Duration
}

// extendedWait is a wait for starving members, which all the awaited heights that are open at once share.
type extendedWait struct {
	start, end time.Duration
	failed     instance.Set
}

// observe takes one height's time to a quorum. It caps the sample, so that a
// partition leaves no slow pace behind.
func (p *pace) observe(elapsed time.Duration) {
	p.quorumTime += (p.plausible(elapsed) - p.quorumTime) / 4
}

func (p *pace) plausible(elapsed time.Duration) time.Duration {
	return min(elapsed, 2*p.quorumTime+graceSlack)
}

func (p *pace) nextHeight(pipeline uint64) time.Duration {
	return p.openedAt + max(p.quorumTime/time.Duration(pipeline), minSpacing)
}

// FlushPause is how long a driver should let votes gather after it has sent some. Each
// flush costs a packet to every peer, so a large cluster spends a twentieth or so of a
// height's time on this, and a small one next to none.
func (r *Replica) FlushPause() time.Duration {
	return min(r.pace.quorumTime*time.Duration(min(r.group.N, 128))/2048, time.Second)
}

// isAbsent reports whether a member has no link, or has not proposed lately.
func (r *Replica) isAbsent(k int) bool {
	p := &r.peers[k]
	return k != r.group.Self && (!p.known || p.lastProposal+absentAfter <= r.height())
}

func (r *Replica) startGrace(s *slot) {
	r.setTimer(timer{at: r.now + max(minGrace, r.pace.plausible(r.now-s.openedAt)), slot: s})
}

func (r *Replica) endGrace(s *slot) {
	if r.extendsWait(s) {
		r.setTimer(timer{at: r.now + minGrace, slot: s})
		return
	}
	r.reduce(s, s.reduction.GraceOver)
}

// extendsWait reports whether a height goes on waiting for an awaited member.
func (r *Replica) extendsWait(s *slot) bool {
	var missing instance.Set
	patience := minExtendedWait
	for k := range s.awaited.All() {
		switch p, m := &r.peers[k], &s.instances[k]; {
		case m.delivery == nil && m.decision == nil:
			missing.Add(k)
			patience = max(patience, doubled(minExtendedWait, p.failedWaits, maxExtendedWait))
		case m.delivery != nil:
			p.failedWaits = 0
		}
	}
	if missing.Len() == 0 || s.id.Number <= r.height() {
		return false
	}
	if r.pace.extendedWait == nil {
		r.pace.extendedWait = &extendedWait{start: r.now, end: r.now + patience}
	}
	v := r.pace.extendedWait
	r.pace.restUntil = r.now + restPerWait*(min(r.now, v.end)-v.start)
	if r.now < v.end {
		return true
	}
	for k := range missing.All() {
		if p := &r.peers[k]; v.failed.Add(k) {
			p.failedWaits++
			p.ignoredUntil = r.now + doubled(minExtendedWait, p.failedWaits, maxIgnoring)
		}
	}
	return false
}

// worthWaitingFor returns the starving members that this node would wait for now.
func (r *Replica) worthWaitingFor() (members instance.Set) {
	for h := r.height() + 1; h <= r.height()+r.w; h++ {
		if r.anchor(h).awaited.Len() > 0 {
			return members // one extended wait at a time
		}
	}
	r.pace.extendedWait = nil
	for k := range r.peers {
		if p := &r.peers[k]; p.starving && r.now >= max(r.pace.restUntil, p.ignoredUntil) {
			members.Add(k)
		}
	}
	return members
}

// doubled returns d doubled so many times, up to limit.
func doubled(d time.Duration, times int, limit time.Duration) time.Duration {
	for ; times > 0 && d < limit; times-- {
		d *= 2
	}
	return min(d, limit)
}
