package replica

import (
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/machine"
)

// search is the state of the fetch of a payload that is agreed on, and not here. On a slow link
// a needless fetch doubles the load, so one starts only for a reason.
type search struct {
	lacking  bool
	agreedAt time.Duration
	skipped  bool // its sender has said that it will not send it
	named    bool // a proposal waits for it
	namedAt  time.Duration

	timer   *int  // the tag with which the RB offers its next holder
	offered []int // the holders that it has offered, and that have not been asked
	asked   *int  // the holder that was asked last
	askedAt time.Duration
	asks    int
	ahead   int // the requests that it had open already
}

func (s *search) startSearch(tag int, now time.Duration) {
	if s.timer = &tag; !s.lacking {
		s.lacking, s.agreedAt = true, now
	}
}

func (ss *streams) onSkip(from int, number uint64) {
	if ss.all[from].find(number) != nil || ss.admits(from, number) {
		ss.touch(from, number).skipped = true
	}
}

// searchFor fetches a payload from one holder after another.
func (ss *streams) searchFor(b *broadcast) {
	if !b.lacking || b.delivered || b.rb.running || len(b.rb.inbox) > 0 {
		return
	}
	if b.holds(b.ready) { // it is here, but was not echoed
		answer := instance.Vote{Kind: instance.Answer, Digest: b.held.Digest, Payload: b.held.Payload}
		b.lacking = false
		ss.post(b, machine.Event{Type: machine.Received, Peer: b.member, Vote: answer})
		return
	}
	if ss.awaitFetch(b); ss.clock.now < ss.fetchTime(b) {
		return
	}
	if b.asked != nil {
		ss.holders.all[*b.asked].avoidedUntil = ss.clock.now + avoidPerWait*max(ss.answerTime(b), min(ss.clock.now-b.askedAt, transferMemory))
		b.asked = nil
	}
	b.offered = slices.DeleteFunc(b.offered, func(k int) bool { return !ss.peers.all[k].up }) // offered again once it is
	slices.SortStableFunc(b.offered, func(j, k int) int { return ss.busyness(j, b) - ss.busyness(k, b) })
	switch {
	case b.timer != nil && !ss.hasChoice(b):
		ss.machines.expire(b.rb, *b.timer)
		b.timer = nil
	case len(b.offered) > 0:
		k := b.offered[0]
		b.offered, b.asked, b.askedAt, b.asks, b.ahead = b.offered[1:], &k, ss.clock.now, b.asks+1, len(ss.holders.queue(k))
		ss.holders.onAsked(k, b)
		if s := &ss.all[b.member]; b.asks == 1 && !b.skipped {
			s.fetched = append(s.fetched[minus(uint64(len(s.fetched)), ss.rules.Window()):], *b.ready)
		}
		if b.named && !b.skipped {
			ss.pace.withholdsUntil[b.member] = ss.clock.now + avoidTime
		}
		ss.peers.send(k, message.Message{Kind: message.Fetch, Slot: b.slot(), Index: b.member, Digest: *b.ready})
		ss.awaitFetch(b)
	}
}

// hasChoice reports whether enough holders have been offered: an idle one, or t+1 to spread the requests over.
func (ss *streams) hasChoice(b *broadcast) bool {
	if len(b.offered) == 0 {
		return false
	}
	least := ss.busyness(b.offered[0], b)
	return least == 0 || least < lastResort && len(b.offered) >= ss.group.OneCorrect()
}

// lastResort is more than the requests that a holder can have open.
const lastResort = 1 << 20

// busyness ranks the holders of a payload, so that requests are spread over them. Its owner, whose
// uplink is likely to be full, comes after the others. Those that have let this node down come last.
func (ss *streams) busyness(k int, b *broadcast) int {
	switch {
	case ss.holders.all[k].avoidedUntil > ss.clock.now:
		return 2 * lastResort
	case k == b.member:
		return lastResort
	}
	return len(ss.holders.queue(k))
}

// awaitFetch looks again before long, since an answer in another stream can bring the time forward.
func (ss *streams) awaitFetch(b *broadcast) {
	ss.all[b.member].clock.due(min(ss.fetchTime(b), ss.clock.now+fetchPatience))
}

// fetchTime is when to ask the next holder.
func (ss *streams) fetchTime(b *broadcast) time.Duration {
	switch {
	case b.asked != nil && ss.peers.all[*b.asked].up:
		return b.askedAt + ss.answerTime(b) + time.Duration(b.ahead+1)*ss.holders.transferTime(true)
	case b.askedAt != 0, b.skipped, b.held != nil, !ss.peers.voters.Has(b.member), ss.seemsWithheld(b):
		return 0
	case b.named: // and correct members name a slow batch only after waiting for this one's ECHO
		return max(b.agreedAt, b.namedAt) + 2*ss.pace.jitter() + ss.holders.transferTime(false)
	default:
		return b.agreedAt + 2*ss.answerTime(b) + ss.holders.transferTime(false)
	}
}

// seemsWithheld reports whether a batch's owner has lately kept payloads like it from this node.
func (ss *streams) seemsWithheld(b *broadcast) bool {
	isUrgent := b.named || b.timeUntil(b.agreedAt) <= ss.pace.quick()
	return ss.clock.now < ss.all[b.member].withheldUntil || isUrgent && ss.pace.patienceWith(b.member, ss.clock.now) == 0
}

// pardonIfLate takes an INIT, whose broadcast may have retired. If it brings a large payload that was
// fetched, its owner was only slow, and to go on fetching at once would double each batch.
func (ss *streams) pardonIfLate(from int, m *message.Message) {
	s := &ss.all[from]
	if i := slices.Index(s.fetched, m.Digest); i >= 0 && len(m.Payload) > smallPayload {
		s.fetched, s.withheldUntil, ss.pace.withholdsUntil[from] = slices.Delete(s.fetched, i, i+1), 0, 0
	}
}

func (ss *streams) onAnswer(from int, b *broadcast, size int) {
	if size > smallPayload && b.named && b.asks > 0 && !b.skipped && b.held == nil {
		ss.all[b.member].withheldUntil = ss.clock.now + avoidTime
	}
	ss.holders.onAnswer(from, b, size)
}

// answerTime is how long a payload may take: as long as it took to reach a quorum. Its owner can
// stretch that, so it does not count once the log is waiting.
func (ss *streams) answerTime(b *broadcast) time.Duration {
	took := ss.pace.roundTrip() + min(b.timeUntil(b.agreedAt), slowestTransfer(ss.batchSize()))
	if b.named {
		return doubled(ss.pace.roundTrip(), b.asks-1, took)
	}
	return took
}
