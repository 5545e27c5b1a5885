package replica

import (
	"slices"
	"time"
)

// holders knows which peers owe this node payloads, and how quickly they send them. A node
// behind a slow link must not take the queue of its own requests for silence, and ask again.
type holders struct {
	*shared
	all        []holder
	answeredAt time.Duration // with a large payload that a proposal was waiting for
}

type holder struct {
	owes         []request // oldest first
	avoidedUntil time.Duration
	answeredAt   time.Duration // with a large payload
	took         time.Duration // about the longest that one has lately been under way
}

type request struct {
	*broadcast
	at time.Duration
}

// queue returns the requests that a holder has yet to answer, as far as they still matter.
func (hs *holders) queue(k int) []request {
	h := &hs.all[k]
	h.owes = slices.DeleteFunc(h.owes, func(r request) bool { return r.delivered || r.number < hs.history.head().Next[r.member] })
	return h.owes
}

func (hs *holders) onAsked(k int, b *broadcast) {
	hs.all[k].owes = append(hs.queue(k), request{b, hs.clock.now})
}

func (hs *holders) onAnswer(k int, b *broadcast, size int) {
	h := &hs.all[k]
	i := slices.IndexFunc(h.owes, func(r request) bool { return r.broadcast == b })
	if i < 0 {
		return
	}
	if size > smallPayload {
		h.took, h.answeredAt = max(hs.underWay(h, h.owes[i]), h.took-h.took/8), hs.clock.now
		if b.named {
			hs.answeredAt = hs.clock.now
		}
	}
	h.owes = slices.Delete(h.owes, i, i+1)
}

// underWay is how long an answer has had the link to itself. It starts before any request is overdue.
func (hs *holders) underWay(h *holder, r request) time.Duration {
	return max(hs.clock.now-max(h.answeredAt, r.at+hs.pace.roundTrip()/2), 0)
}

// transferTime is ample for a large payload to reach this node, or 0 if that is not known. It goes
// by the quickest answer, if t+1 holders are at least as slow: so none can make a trickle pass for
// a slow link. Answers that are still to come count only if the caller can bear that they never do.
func (hs *holders) transferTime(countOwed bool) time.Duration {
	quickest, times := slowestTransfer(hs.batchSize()), make([]time.Duration, 0, 16)
	for k := range hs.all {
		if h := &hs.all[k]; h.answeredAt != 0 && hs.clock.now-h.answeredAt < transferMemory {
			quickest, times = min(quickest, h.took), append(times, h.took)
		} else if countOwed && len(hs.queue(k)) > 0 {
			times = append(times, hs.underWay(h, h.owes[0]))
		}
	}
	if len(times) < hs.group.OneCorrect() {
		return 0
	}
	slices.Sort(times)
	return 3 * min(quickest, times[len(times)-hs.group.OneCorrect()])
}
