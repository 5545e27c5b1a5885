package replica

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// ErrInvalid is the error of a submission whose batch the other members found invalid.
var ErrInvalid = errors.New("not valid")

// ErrUnknownOutcome is the error of a submission that a jump has passed over.
var ErrUnknownOutcome = errors.New("the outcome is unknown")

var errSkipped = fmt.Errorf("%w: this node fell behind the blocks that its peers keep, and the transaction "+
	"may have committed in them; a retry with its key is safe", ErrUnknownOutcome)

// sender cuts the pool into this member's stream of batches, and follows each to its end.
type sender struct {
	pool
	group     instance.Group
	rules     chain.Rules
	batchSize int

	batches  []ownBatch // broadcast and not committed, by number
	sealed   uint64     // the first transaction that is in none of them
	sealedAt time.Duration
	next     uint64 // the number of the next batch
	closing  bool   // the generation's end is broadcast

	firstSince time.Duration // when the first of batches became that
	timeouts   int           // generations that were closed on suspicion alone
	// avoided is above the numbers that a rejoined member has said it will not echo.
	avoided  uint64
	heededAt []time.Duration // when each member's word for that was last taken
	// quickSize is how many bytes are likely to be delivered as fast as a proposal.
	quickSize int
	ruledOut  *Refusal // the last
}

type ownBatch struct {
	number   uint64
	payload  []byte
	from     uint64 // its first transaction in the pool
	count    int    // 0 if it has items, or is from before a restart
	sealedAt time.Duration
	ahead    int // the undelivered bytes, with its own, when it was sealed

	delivered            bool
	refusers, abstainers instance.Set
}

// isQuick allows for the bytes on a fast link, which keep a height waiting only for a moment.
func (b *ownBatch) isQuick(now, quick time.Duration) bool {
	return now-b.sealedAt <= quick+min(time.Duration(b.ahead)*bulkPerByte, 3*quick, maxBulkTime)
}

// Refusal describes an own batch that t+1 members, so a correct one, have found invalid.
type Refusal struct {
	Number uint64
	Txs    int
	By     instance.Set
	// Final means that the chain has ruled out that it commits.
	Final bool
}

// wantsBatch reports whether to seal one now. A full batch goes as soon as it may. A small one
// costs as many votes, so those are spaced out. While earlier ones take longer than quick, a link
// is the bottleneck, and the next loses nothing by growing as large as all that are on it.
func (s *sender) wantsBatch(c *clock, spacing, quick time.Duration) bool {
	_, undelivered := s.inFlight()
	waiting := s.bytesFrom(s.sealed)
	switch {
	case waiting == 0 || !s.hasRoom():
		return false
	case len(s.batches) == 0 || waiting >= s.batchSize || s.tail-s.sealed >= chain.MaxBatchTxs:
		return true
	}
	return (waiting >= undelivered || !s.isOverdue(c.now, quick)) && c.due(s.sealedAt+spacing)
}

func (s *sender) hasRoom() bool {
	uncommitted, _ := s.inFlight()
	return !s.closing && uint64(len(s.batches)) < s.rules.InFlight() && uncommitted < s.rules.Share
}

// isOverdue reports whether a batch is slow to be delivered, or has been lost by the disk.
func (s *sender) isOverdue(now, quick time.Duration) bool {
	return slices.ContainsFunc(s.batches, func(b ownBatch) bool { return !b.delivered && (!b.isQuick(now, quick) || b.payload == nil) })
}

func (s *sender) inFlight() (uncommitted, undelivered int) {
	for i := range s.batches {
		size := len(s.batches[i].payload)
		if uncommitted += size; !s.batches[i].delivered {
			undelivered += size
		}
	}
	return uncommitted, undelivered
}

func (s *sender) seal(now time.Duration) (number uint64, payload []byte) {
	runs, count := s.take(s.sealed, s.batchSize)
	return s.push(chain.EncodeBatch(count, runs...), count, now)
}

func (s *sender) sealItems(items chain.Items, now time.Duration) (number uint64, payload []byte) {
	return s.push(items.Encode(), 0, now)
}

func (s *sender) push(payload []byte, count int, now time.Duration) (uint64, []byte) {
	b := ownBatch{number: s.next, payload: payload, from: s.sealed, count: count, sealedAt: now}
	_, b.ahead = s.inFlight()
	if b.ahead += len(b.payload); len(s.batches) == 0 {
		s.firstSince = now
	}
	s.batches, s.sealed, s.sealedAt, s.next = append(s.batches, b), s.sealed+uint64(count), now, s.next+1
	return b.number, b.payload
}

// recall takes up an uncommitted broadcast from before a restart.
func (s *sender) recall(number uint64, payload []byte) {
	if number == chain.Closing(number) {
		s.closing = true
		return
	}
	s.batches, s.next = append(s.batches, ownBatch{number: number, payload: payload}), number+1
}

func (s *sender) find(number uint64) *ownBatch {
	if i := slices.IndexFunc(s.batches, func(b ownBatch) bool { return b.number == number }); i >= 0 {
		return &s.batches[i]
	}
	return nil
}

// onDelivered learns from a batch how much is quick, which is whatever takes at most so long.
func (s *sender) onDelivered(number uint64, now, quick time.Duration) {
	b := s.find(number)
	if b == nil {
		return
	}
	if b.delivered = true; b.isQuick(now, quick) {
		s.quickSize = max(s.quickSize, b.ahead+b.ahead/4+smallPayload)
	} else {
		s.quickSize = min(s.quickSize, b.ahead/2)
	}
}

// isQuick reports whether to name all own batches at once, without waiting for their delivery.
// That saves three message delays, but holds the height up if they are slow.
func (s *sender) isQuick(now, quick time.Duration) bool {
	_, undelivered := s.inFlight()
	return len(s.batches) > 0 && !s.closing && undelivered <= s.quickSize && !s.isOverdue(now, quick)
}

func (s *sender) onDeclined(from int, m *message.Message, now time.Duration) {
	number, last := m.Slot.Number, s.heededAt[from]
	isCurrent := number <= s.next && s.next-number < s.rules.Window()
	if m.Kind == message.Abstain && isCurrent && (last == 0 || now-last > rejoinInterval) {
		s.avoided, s.heededAt[from] = number+s.rules.Window(), now
	}
	switch b := s.find(number); {
	case b == nil:
	case m.Kind == message.Abstain:
		b.abstainers.Add(from)
	default:
		b.refusers.Add(from)
	}
}

func (s *sender) lastRefusal() *Refusal {
	for i := range s.batches {
		if b := &s.batches[i]; s.isRefused(b) {
			return &Refusal{Number: b.number, Txs: b.count, By: b.refusers}
		}
	}
	return s.ruledOut
}

func (s *sender) isRefused(b *ownBatch) bool {
	return !b.delivered && b.refusers.Len() >= s.group.OneCorrect()
}

// shouldClose reports whether to close the generation: because its first batch is unlikely ever
// to be delivered, or because the next could be like that and none is lost by it.
//
// Time alone is no reason, or a slow link would lose its batches again and again. A member that
// abstains may be faulty, or else the silent ones are: so the time allowed grows with each such case.
func (s *sender) shouldClose(c *clock, linked instance.Set) bool {
	if s.closing || len(s.batches) == 0 {
		return !s.closing && s.next < s.avoided && s.sealed == s.tail
	}
	b := &s.batches[0]
	if b.payload == nil && !b.delivered { // the disk has lost it
		return true
	}
	if b.delivered || b.abstainers.Len() == 0 || s.isRefused(b) {
		return s.isRefused(b)
	}
	for k := range b.abstainers.All() {
		linked.Remove(k)
	}
	if linked.Len()+1 < s.group.EchoQuorum() {
		return true
	}
	if !c.due(s.firstSince + doubled(stuckPatience+slowestTransfer(len(b.payload)), s.timeouts, maxStuckPatience)) {
		return false
	}
	s.timeouts++
	return true
}

// onBlock takes the newest block and the state after it, and returns the submissions that it ends.
func (s *sender) onBlock(b *chain.Block, state *chain.State, next uint64, now time.Duration) (finished []*Submission) {
	for i, p := range b.Parts {
		if p.Proposer != s.group.Self || b.Old || len(s.batches) == 0 || s.batches[0].number != p.Number {
			continue
		}
		own := s.batches[0]
		s.batches, s.firstSince = slices.Delete(s.batches, 0, 1), now
		// They differ only if another node runs under this member's key.
		if own.count > 0 && own.from == s.head && bytes.Equal(own.payload, b.Batches[i].Payload) {
			finished = append(finished, s.complete(state.Positions(b, i))...)
		}
	}
	if b.Closed.Has(s.group.Self) {
		finished = append(finished, s.failRefused(state.Seats())...)
		s.batches, s.closing = nil, false
	}
	s.goOnFrom(next)
	return finished
}

// onSnapshot stands in for the blocks that a snapshot skips. They have taken this member's stream
// from one number to another, and hold so many of its transactions.
func (s *sender) onSnapshot(from, next, txs uint64) (finished []*Submission) {
	var count uint64
	for ; len(s.batches) > 0 && s.batches[0].number < next; s.batches = slices.Delete(s.batches, 0, 1) {
		count += uint64(s.batches[0].count)
	}
	if next > chain.Closing(from) {
		count, s.closing = min(count, txs), false
	}
	for _, submission := range s.queue {
		if max(submission.start, s.head) < s.head+count {
			submission.Err = errSkipped
		}
	}
	finished = s.complete(make([]chain.Position, count))
	s.goOnFrom(next)
	return finished
}

// beginEpoch drops the batches of the last, which can no longer commit. Their transactions go into new ones.
func (s *sender) beginEpoch(in *shared, next uint64) {
	*s = sender{
		pool: s.pool, group: in.group, rules: in.rules, batchSize: in.batchSize(), sealed: s.head, next: next,
		heededAt: make([]time.Duration, in.group.N), quickSize: s.quickSize,
	}
}

// failAll ends a removed member's submissions. Those in batches are in doubt, unless the chain has reached the end.
func (s *sender) failAll(hasLastBlock bool) []*Submission {
	failed := s.queue
	for _, f := range failed {
		if f.start < s.sealed && !hasLastBlock {
			f.Err = errRemovedInFlight
		} else if f.Err == nil {
			f.Err = removedError(len(f.Positions), len(f.ends))
		}
	}
	s.pool, s.batches, s.sealed = pool{}, nil, 0
	return failed
}

func (s *sender) goOnFrom(next uint64) {
	if s.next = max(s.next, next); len(s.batches) == 0 {
		s.sealed = s.head
	}
}

// failRefused ends the submissions with a transaction in a refused batch, now that none of the
// batches can commit. The other submissions go into new ones.
func (s *sender) failRefused(e *chain.Epoch) []*Submission {
	refused := slices.DeleteFunc(s.batches, func(b ownBatch) bool { return !s.isRefused(&b) })
	if len(refused) == 0 {
		return nil
	}
	s.ruledOut = &Refusal{Number: refused[0].number, Txs: refused[0].count, By: refused[0].refusers, Final: true}
	failed := s.remove(func(from, to uint64) bool {
		return slices.ContainsFunc(refused, func(b ownBatch) bool { return max(from, b.from) < min(to, b.from+uint64(b.count)) })
	})
	for _, f := range failed {
		f.Err = fmt.Errorf("the batch with this transaction is %w for members %v, whose Valid differs from this node's; of the %d transactions submitted together, the first %d have committed and the rest never will",
			ErrInvalid, numbersOf(e, s.ruledOut.By), len(f.ends), len(f.Positions))
	}
	return failed
}
