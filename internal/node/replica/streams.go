package replica

import (
	"cmp"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
)

// streams runs the reliable broadcasts of all members' batches. They do not belong to
// heights: a batch crosses each link once, takes as long as it takes, and is ordered by
// whichever height names it.
//
// A member echoes a batch only once it has found it valid. So a delivered batch has been
// found valid by t+1 correct members, and nobody needs to look at it again.
type streams struct {
	*shared
	all     []stream // by member
	links   []flow
	holders holders
}

// stream is one member's broadcasts that have not retired.
type stream struct {
	broadcasts []*broadcast // by ascending number
	ripe       uint64       // this node would name what is open below this number
	checks     int          // that are running
	clogged    bool         // by payloads that will never commit, until their heights retire
	// withheldUntil is until when even its slow batches are fetched at once. Only a large one that
	// did not come is a reason for that: one lost packet makes a small payload late.
	withheldUntil time.Duration
	// fetched has the last payloads that were asked of others, though the owner may be sending them.
	fetched []instance.Digest

	changed bool
	clock   clock
}

// broadcast is the replica's side of one batch, or of a generation's end.
type broadcast struct {
	member    int
	number    uint64
	rb, check *handle
	// startedAt is when its owner was first heard of it. Nobody else can make it seem slow.
	startedAt time.Duration

	held    *instance.Delivery // the payload, once it is here
	state   heldState
	ready   *instance.Digest // what this member's READY says, so a valid payload
	lost    *instance.Digest // what it has echoed, if the disk has lost that payload
	echoed  instance.Set
	votes   []message.Message // this member's, but its INIT
	sentTo  instance.Set      // the peers that have been sent its INIT in this session
	current instance.Set      // the peers that have been sent them, and get each new one

	delivered   bool
	deliveredAt time.Duration
	// slack is how long it may be kept waiting: as long as it took, if it is large.
	slack     time.Duration
	batch     *chain.Batch // of the payload that passed the check, and then of the delivered one
	committed *instance.Digest
	search
}

type heldState uint8

const (
	unchecked heldState = iota
	checking
	valid
	refused
	abstained
	echoed
)

func (b *broadcast) slot() message.Slot {
	return message.Slot{Lane: message.LaneBatch, Number: b.number}
}

func (b *broadcast) timeUntil(at time.Duration) time.Duration {
	return max(at-cmp.Or(b.startedAt, at), 0)
}

func (b *broadcast) closes() bool { return b.number == chain.Closing(b.number) }

// hasTxs is false only for a batch that is known to have items, which a faulty member could send without end.
func (b *broadcast) hasTxs() bool {
	if b != nil && b.batch != nil {
		return b.batch.Len() > 0
	}
	return b == nil || b.held == nil || !chain.HasItems(b.held.Payload)
}

// holds reports whether the payload with a digest, if there is one, is here.
func (b *broadcast) holds(d *instance.Digest) bool {
	return b.held != nil && d != nil && b.held.Digest == *d
}

func newStreams(s *shared) *streams {
	return &streams{shared: s, all: make([]stream, s.group.N), links: make([]flow, s.group.N), holders: holders{shared: s, all: make([]holder, s.group.N)}}
}

func (s *stream) index(number uint64) (int, bool) {
	return slices.BinarySearchFunc(s.broadcasts, number, func(b *broadcast, number uint64) int { return cmp.Compare(b.number, number) })
}

func (s *stream) find(number uint64) *broadcast {
	if i, ok := s.index(number); ok {
		return s.broadcasts[i]
	}
	return nil
}

// touch returns a broadcast, which it makes at first need, to change it.
func (ss *streams) touch(k int, number uint64) *broadcast {
	s := &ss.all[k]
	s.changed = true
	i, ok := s.index(number)
	if !ok {
		s.broadcasts = slices.Insert(s.broadcasts, i, &broadcast{member: k, number: number})
	}
	return s.broadcasts[i]
}

func (ss *streams) next(k int) uint64 { return ss.history.head().Next[k] }

// admits reports whether a number was open at a height that has not retired. A member that is
// still at that height may need this one's READY.
func (ss *streams) admits(k int, number uint64) bool {
	for h := ss.history.height; h >= ss.floor(); h-- {
		if open := ss.rules.IsOpen(ss.history.at(h).Next[k], number); open || h == 0 {
			return open
		}
	}
	return false
}

// onVote takes a peer's vote, and reports false if no correct peer would have sent it yet.
func (ss *streams) onVote(from int, m *message.Message) (inWindow bool) {
	k, number := m.Index, m.Slot.Number
	if m.Kind == message.Init {
		ss.acknowledge(from, len(m.Payload))
		ss.pardonIfLate(from, m)
	}
	if ss.all[k].find(number) == nil && !ss.admits(k, number) {
		return number < ss.next(k)
	}
	b := ss.touch(k, number)
	if from == k && b.startedAt == 0 {
		b.startedAt = ss.clock.now
	}
	switch {
	case m.Kind == message.Fetch && b.sentTo.Has(from): // it is on the link, or was
	case m.Kind != message.Init:
		if m.Kind == message.Echo {
			b.echoed.Add(from)
		} else if m.Kind == message.Answer && b.ready != nil && m.Digest == *b.ready {
			ss.onAnswer(from, b, len(m.Payload))
		}
		ss.post(b, machine.Event{Type: machine.Received, Peer: from, Vote: m.Vote()})
	case from != k:
		ss.peers.blame(from, instance.WrongSender)
	case b.held == nil && (number >= ss.next(k) || b.lacking):
		b.held = &instance.Delivery{Digest: m.Digest, Payload: m.Payload}
	case b.held != nil && b.held.Digest != m.Digest:
		ss.peers.blame(from, instance.ConflictingVote)
	}
	return true
}

func (ss *streams) post(b *broadcast, e machine.Event) {
	if b.rb == nil {
		// Its timers are not set: searchFor decides when each of them ends.
		b.rb = &handle{task: machine.NewRB(machine.Address{Slot: b.slot(), Role: machine.RB, Index: b.member}, ss.group, time.Hour, acceptAll)}
	}
	ss.machines.post(b.rb, e)
}

// done takes back a task that has run. It reports whether that has delivered its batch.
func (ss *streams) done(t *machine.Task) bool {
	s, out := &ss.all[t.Index], &t.Output
	if s.changed = true; t.Role == machine.Check {
		s.checks--
	}
	b := s.find(t.Slot.Number)
	switch {
	case b == nil:
		return false
	case t.Role == machine.Check:
		ss.machines.finish(b.check)
		ss.onVerdict(b, out.Verdict)
		return false
	}
	ss.machines.finish(b.rb)
	ss.peers.blameAll(out.Faults)
	for _, send := range out.Sends {
		switch m := message.OfVote(t.Slot, t.Index, send.Vote); {
		case m.Kind == message.Fetch:
			b.offered = append(b.offered, send.To)
		case send.To != instance.Everyone:
			ss.peers.send(send.To, m)
		default:
			ss.journal = append(ss.journal, m)
			ss.cast(b, m)
		}
	}
	for _, timer := range out.Timers {
		b.startSearch(timer.Tag, ss.clock.now)
	}
	if out.Delivery == nil || !b.closes() && !b.parse(out.Delivery) {
		return false
	}
	if b.state != echoed {
		b.held = out.Delivery
	}
	b.delivered, b.deliveredAt = true, ss.clock.now
	b.slack = max(min(b.timeUntil(ss.clock.now), slowestTransfer(len(out.Delivery.Payload)-smallPayload)), 0)
	return true
}

// parse reads a delivered batch, unless the check has. It fails only if more than t members are faulty.
func (b *broadcast) parse(d *instance.Delivery) bool {
	if b.batch == nil || b.batch.Digest != d.Digest {
		b.batch, _ = chain.ParseBatch(d.Payload, d.Digest)
	}
	return b.batch != nil
}

// recall binds a broadcast to a vote from before a restart.
func (ss *streams) recall(m *message.Message) {
	b := ss.touch(m.Index, m.Slot.Number)
	if hasLostPayload(m) { // it echoes again if the same payload comes again
		b.lost = new(m.Digest)
		return
	}
	if m.Kind != message.Ready {
		b.held, b.state = &instance.Delivery{Digest: m.Digest, Payload: m.Payload}, valid
	}
	if m.Kind == message.Echo {
		b.state = echoed
	}
	if m.Kind != message.Init {
		ss.cast(b, *m)
		ss.post(b, machine.Event{Type: machine.Recalled, Vote: m.Vote()})
	}
}

// commit takes the header of a block that has not retired.
func (ss *streams) commit(h *chain.Header) {
	for i := range h.Parts {
		if p := &h.Parts[i]; !h.Old {
			b := ss.touch(p.Proposer, p.Number)
			b.committed, b.delivered = &p.Digest, true
		}
	}
	for k := range h.Closed.All() {
		ss.touch(k, ss.history.at(h.Height).Next[k]-1).delivered = true
	}
	ss.recheckLinks()
}

// retire drops the broadcasts below the floors.
func (ss *streams) retire(floors []uint64) {
	for k := range ss.all {
		s := &ss.all[k]
		count, _ := s.index(floors[k])
		for _, b := range s.broadcasts[:count] {
			ss.machines.retire(b.rb, b.check)
		}
		s.broadcasts, s.changed = slices.Delete(s.broadcasts, 0, count), s.changed || count > 0
		ss.holders.queue(k) // lets go of their payloads
	}
}

// advance applies the rules to the streams in which something has happened or fallen due.
func (ss *streams) advance() {
	for k := range ss.all {
		s := &ss.all[k]
		if s.changed || s.clock.wake != 0 && s.clock.wake <= ss.clock.now {
			s.changed, s.clock = false, clock{now: ss.clock.now}
			ss.echoInOrder(k)
			for _, b := range s.broadcasts {
				ss.updatePeers(b)
				ss.searchFor(b)
			}
			ss.ripen(k)
			if k == ss.group.Self {
				ss.sendBatches()
			}
		}
		ss.clock.due(s.clock.wake)
	}
}

// ripen works out how far this node would name a stream. A slow batch that a quorum has
// may still be on its way to the rest, whose logs would stand still if it were ordered. So it
// waits for their ECHOs, within its slack. That delays nobody else.
func (ss *streams) ripen(k int) {
	s, next := &ss.all[k], ss.next(k)
	if b := s.find(chain.Closing(next)); b != nil && b.delivered {
		s.ripe = b.number + 1
		return
	}
	for s.ripe = max(s.ripe, next); ; s.ripe++ {
		b := s.find(s.ripe)
		if b == nil || !b.delivered {
			return
		}
		isSlow := b.timeUntil(b.deliveredAt) > ss.pace.quick()
		for peer := range ss.peers.voters.All() {
			if isSlow && !b.echoed.Has(peer) && !ss.history.head().Excluded.Has(peer) && !s.clock.due(b.deliveredAt+b.slack) {
				return
			}
		}
	}
}

// meets reports whether all that a name stands for is delivered, given the next numbers at the
// height before the proposal's. What is not becomes urgent.
func (ss *streams) meets(name chain.Name, next []uint64) bool {
	s, first := &ss.all[name.Member], next[name.Member]
	if name.Last < first || !ss.rules.IsOpen(first, name.Last) {
		return name.Last < first
	}
	if name.Closes() {
		first = name.Last
	}
	met := true
	for number := first; number <= name.Last; number++ {
		b := s.find(number)
		met = met && b != nil && b.delivered
		if b != nil && !b.delivered && !b.named {
			b.named, b.namedAt, s.changed = true, ss.clock.now, true
		}
	}
	return met
}

// isDeliveredUpTo reports whether all that a name stands for is delivered, or committed.
func (ss *streams) isDeliveredUpTo(name chain.Name) bool {
	number := ss.next(name.Member)
	if name.Closes() {
		number = name.Last
	}
	for ; number <= name.Last; number++ {
		if b := ss.all[name.Member].find(number); b == nil || !b.delivered {
			return false
		}
	}
	return true
}

// areUnderWay reports whether an owner has begun to send a batch that is not yet ripe.
func (ss *streams) areUnderWay() bool {
	return slices.ContainsFunc(ss.all, func(s stream) bool {
		b := s.find(s.ripe)
		return b != nil && b.startedAt != 0
	})
}

// isValid reports whether a batch is here, and has passed the check.
func (ss *streams) isValid(k int, number uint64) bool {
	b := ss.all[k].find(number)
	return b != nil && (b.delivered || b.state == echoed || b.state == abstained)
}

func (ss *streams) batch(k int, number uint64) *chain.Batch { return ss.all[k].find(number).batch }

// payloadOf returns a part's payload if it is here, or else nil.
func (ss *streams) payloadOf(p *chain.Part) []byte {
	if !ss.group.Has(p.Proposer) {
		return nil
	}
	switch b := ss.all[p.Proposer].find(p.Number); {
	case b != nil && b.batch != nil && b.batch.Digest == p.Digest:
		return b.batch.Payload
	case b != nil && b.holds(&p.Digest):
		return b.held.Payload
	}
	return nil
}

// holdsAny reports whether a batch that is yet to commit is here.
func (ss *streams) holdsAny() bool {
	for k := range ss.all {
		if slices.ContainsFunc(ss.all[k].broadcasts, func(b *broadcast) bool { return b.held != nil && b.number >= ss.next(k) }) {
			return true
		}
	}
	return false
}
