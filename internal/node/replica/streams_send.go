package replica

import (
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
)

// flow bounds the batches on a link in one session. What a slow peer has no room for waits
// here. If it is delivered first it is never sent, and the peer fetches it from another member.
// What is on the link cannot be taken back, so that is kept to little more than a round trip's worth.
type flow struct {
	next               uint64 // the lowest own number that is neither sent nor skipped
	sent, acknowledged uint64 // bytes
	received, reported uint64

	doublings int // of the smallest window
	// One large batch at a time is timed, from timedAt until so many bytes are acknowledged.
	timed   uint64
	timedAt time.Duration
	racing  *broadcast // that batch, until it turns out to be too late

	// A link that was too late with a batch rests, since the peer has fetched that as well and would
	// the next. Meanwhile it gets a large batch only if the other links let that wait for patience.
	restsUntil, patience time.Duration
}

// reportSize is the most that a receiver leaves unacknowledged. It is less than any window.
func (ss *streams) reportSize() uint64 { return uint64(min(ss.rules.Share/8, 32<<10)) }

// window is how many bytes of batches may be on a link before the next has to wait.
func (ss *streams) window(l *flow) uint64 {
	smallest := max(ss.reportSize(), uint64(ss.batchSize()*3/2)) + 1
	return smallest << l.doublings
}

func (ss *streams) acknowledge(from, size int) {
	l := &ss.links[from]
	if l.received += uint64(size); l.received-l.reported > ss.reportSize() {
		l.reported = l.received
		ss.peers.send(from, message.Message{Kind: message.Got, Slot: message.Slot{Lane: message.LaneBatch, Number: l.received}})
	}
}

func (ss *streams) onGot(from int, bytes uint64) {
	l := &ss.links[from]
	l.acknowledged, ss.all[ss.group.Self].changed = max(l.acknowledged, min(bytes, l.sent)), true
	switch {
	case l.timed == 0 || l.acknowledged < l.timed:
		return
	case ss.isBackedUp(l):
		l.doublings = max(l.doublings-1, 0)
	case ss.window(l) < uint64(ss.rules.Share):
		l.doublings++
	}
	l.timed, l.racing = 0, nil
}

func (ss *streams) isBackedUp(l *flow) bool {
	return ss.clock.now-l.timedAt > ss.pace.roundTrip()+linkQueueTime
}

// restIfLate looks whether a batch has committed while it is still on a link.
func (ss *streams) restIfLate(l *flow) {
	if b := l.racing; b != nil && b.committed != nil && ss.isBackedUp(l) {
		l.restsUntil = ss.clock.now + min(restPerDelay*(ss.clock.now-l.timedAt), transferMemory)
		l.racing, l.patience = nil, ss.pace.roundTrip()+b.slack
	}
}

// holdsBack reports whether to keep a batch off a link for now. A quorum may need a link that rests.
func (ss *streams) holdsBack(l *flow, b *broadcast) bool {
	if s := &ss.all[b.member]; ss.clock.now < l.restsUntil && len(b.held.Payload) > smallPayload {
		since := b.startedAt
		if before := s.find(b.number - 1); before != nil {
			since = max(since, before.deliveredAt)
		}
		if !s.clock.due(since + l.patience) {
			return true
		}
		l.restsUntil = 0
	}
	return !b.closes() && l.sent-l.acknowledged >= ss.window(l)
}

// waitsForLink reports whether a slow own batch is delivered, and still on its way to a peer. If it
// were named, that peer would fetch it as well.
func (ss *streams) waitsForLink() bool {
	s := &ss.all[ss.group.Self]
	if b := s.find(s.ripe); b != nil && b.slack > linkQueueTime {
		for k := range b.sentTo.All() {
			if !b.echoed.Has(k) && ss.clock.now >= ss.links[k].restsUntil {
				return true
			}
		}
	}
	return false
}

func (ss *streams) sendBatch(k int, b *broadcast) {
	l, size := &ss.links[k], uint64(len(b.held.Payload))
	if l.sent += size; l.timed == 0 && size > ss.reportSize() {
		l.timed, l.timedAt, l.racing = l.sent, ss.clock.now, b
	}
	b.sentTo.Add(k)
	ss.peers.send(k, b.init())
}

// broadcast starts one of this member's own. Its INIT goes to the journal here and not by way
// of the machine, so that none is ever stored without those before it.
func (ss *streams) broadcast(number uint64, payload []byte) {
	b := ss.touch(ss.group.Self, number)
	if b.held == nil { // or else a twin has been there first
		b.held, b.state, b.startedAt = &instance.Delivery{Digest: instance.Sum(payload), Payload: payload}, valid, ss.clock.now
		ss.journal, ss.endsAStep = append(ss.journal, b.init()), true
	}
}

func (b *broadcast) init() message.Message {
	return message.Message{Kind: message.Init, Slot: b.slot(), Index: b.member, Digest: b.held.Digest, Payload: b.held.Payload}
}

// sendBatches puts own batches on each link, in order, as far as its windows go.
func (ss *streams) sendBatches() {
	s := &ss.all[ss.group.Self]
	closing := s.find(chain.Closing(ss.next(ss.group.Self)))
	for k := range ss.peers.voters.All() {
		l := &ss.links[k]
		ss.restIfLate(l)
		first, _ := s.index(l.next)
		for _, b := range s.broadcasts[first:] {
			needless := !b.closes() && (b.delivered || closing != nil && closing.held != nil) || b.number < ss.next(b.member)
			if b.state != echoed && !needless {
				continue // it is not this member's own, but a vote that a peer has made up
			}
			if !needless && (!b.current.Has(k) || ss.holdsBack(l, b)) {
				break
			}
			switch l.next = b.number + 1; {
			case b.echoed.Has(k):
			case !needless:
				ss.sendBatch(k, b)
			default:
				ss.peers.send(k, message.Message{Kind: message.Skip, Slot: b.slot()})
			}
		}
	}
}

// cast keeps an own vote or verdict, and sends it to the peers that are current.
func (ss *streams) cast(b *broadcast, m message.Message) {
	m.Payload = nil
	if m.Kind == message.Ready {
		b.ready = &m.Digest
	}
	b.votes = append(b.votes, m)
	for k := range b.current.All() {
		ss.tell(b, k, m)
	}
}

func (ss *streams) tell(b *broadcast, k int, m message.Message) {
	if m.Kind.IsVote() || k == b.member {
		ss.peers.send(k, m)
	}
}

// updatePeers sends a broadcast's votes to the peers whose windows have come to include it.
func (ss *streams) updatePeers(b *broadcast) {
	if b.current == ss.peers.voters {
		return
	}
	for k := range ss.peers.voters.All() {
		height := min(ss.peers.all[k].height, ss.history.height)
		if b.current.Has(k) || height < ss.history.oldest() {
			continue
		}
		if next := ss.history.at(height).Next[b.member]; b.number < next || ss.rules.IsOpen(next, b.number) {
			b.current.Add(k)
			for _, m := range b.votes {
				ss.tell(b, k, m)
			}
		}
	}
}

// recheckLinks has every stream looked at again, after a link or a height has changed.
func (ss *streams) recheckLinks() {
	for k := range ss.all {
		ss.all[k].changed = true
	}
}

// resetSession forgets what a peer has been sent, and has said, in its last session.
func (ss *streams) resetSession(k int) {
	ss.links[k], ss.holders.all[k].owes = flow{}, nil
	for member := range ss.all {
		for _, b := range ss.all[member].broadcasts {
			b.current.Remove(k)
			b.echoed.Remove(k)
			b.sentTo.Remove(k)
			if b.rb != nil {
				ss.machines.post(b.rb, machine.Event{Type: machine.Reconnected, Peer: k})
			}
		}
	}
	ss.recheckLinks()
}
