package replica

import (
	"bytes"
	"slices"
	"sort"
	"time"

	"github.com/dbft/dbft/internal/node/chain"
)

// Submission is a run of transactions on its way into the log.
type Submission struct {
	// Positions has an entry for each transaction once the submission is Finished.
	Positions []chain.Position
	// Notify is the driver's to set and to call.
	Notify func()

	entries []byte
	ends    []int // of each entry

	// Where it starts among all transactions, and all bytes, that the pool has had.
	start, offset uint64
}

// NewSubmission makes room for count transactions of size bytes in all, keys included.
func NewSubmission(count, size int) *Submission {
	const framing = 5
	return &Submission{entries: make([]byte, 0, size+count*framing), ends: make([]int, 0, count)}
}

// Add copies in a transaction, which the caller has found valid and within the
// limits. An empty key means none.
func (s *Submission) Add(key string, data []byte) {
	s.entries = chain.AppendTx(s.entries, key, data)
	s.ends = append(s.ends, len(s.entries))
}

func (s *Submission) begin(i int) int {
	if i == 0 {
		return 0
	}
	return s.ends[i-1]
}

// pool holds this member's transactions, in order, until they are committed. Its
// driver bounds it, by making submitters wait.
type pool struct {
	queue      []*Submission
	head, tail uint64 // the first transaction not committed, and the next to come
	tailOffset uint64
	proposals  []proposal // not yet settled, by height

	waitingSince time.Duration
	starving     bool
}

// proposal is an own batch: count transactions of the pool, starting at from.
type proposal struct {
	height  uint64
	from    uint64
	count   int
	awaited bool
	payload []byte
}

// Submit adds a submission, of one transaction or more, to the pool.
func (r *Replica) Submit(s *Submission) {
	p := &r.pool
	if p.head == p.tail {
		p.waitingSince = r.now
	}
	s.start, s.offset = p.tail, p.tailOffset
	p.tail += uint64(len(s.ends))
	p.tailOffset += uint64(len(s.entries))
	p.queue = append(p.queue, s)
}

// cursor is the first transaction that no proposal in flight can commit. A
// proposal that follows a lost one is out of turn, and does not count. At a height
// where the others wait for this member, only proposals at such heights count:
// the rest are as good as lost.
func (p *pool) cursor(awaited bool) uint64 {
	cursor := p.head
	for _, proposal := range p.proposals {
		if proposal.from == cursor && (proposal.awaited || !awaited) {
			cursor += uint64(proposal.count)
		}
	}
	return cursor
}

// locate returns the queue from the submission that holds a transaction, and its index there.
func (p *pool) locate(tx uint64) ([]*Submission, int) {
	if tx >= p.tail {
		return nil, 0
	}
	i := sort.Search(len(p.queue), func(i int) bool { return p.queue[i].start > tx }) - 1
	return p.queue[i:], int(tx - p.queue[i].start)
}

func (p *pool) bytesFrom(tx uint64) int {
	queue, i := p.locate(tx)
	if len(queue) == 0 {
		return 0
	}
	return int(p.tailOffset-queue[0].offset) - queue[0].begin(i)
}

// take returns the entries from a transaction on: as many as fit size, and at least one.
func (p *pool) take(tx uint64, size int) (runs [][]byte, count int) {
	queue, first := p.locate(tx)
	for _, s := range queue {
		begin, end := s.begin(first), first
		for end < len(s.ends) && count < chain.MaxBatchTxs && (count == 0 || s.ends[end]-begin <= size) {
			end++
			count++
		}
		runs = append(runs, s.entries[begin:s.begin(end)])
		if end < len(s.ends) {
			break
		}
		size -= s.begin(end) - begin
		first = 0
	}
	return runs, count
}

// withdraw forgets the proposal at a height, which frees its transactions.
func (p *pool) withdraw(height uint64) {
	p.proposals = slices.DeleteFunc(p.proposals, func(own proposal) bool { return own.height == height })
}

// complete records where the transactions at the head of the pool stand.
func (p *pool) complete(positions []chain.Position) (finished []*Submission) {
	p.head += uint64(len(positions))
	for len(positions) > 0 {
		s := p.queue[0]
		n := min(len(positions), len(s.ends)-len(s.Positions))
		if s.Positions == nil {
			s.Positions = positions[:n:n]
		} else {
			s.Positions = append(s.Positions, positions[:n]...)
		}
		positions = positions[n:]
		if len(s.Positions) == len(s.ends) {
			s.entries, s.ends = nil, nil
			finished = append(finished, s)
			p.queue[0] = nil
			p.queue = p.queue[1:]
		}
	}
	return finished
}

// settleProposal learns from the newest block what became of this member's batch.
func (r *Replica) settleProposal(b *chain.Block) {
	p := &r.pool
	var own *proposal
	if len(p.proposals) > 0 && p.proposals[0].height == b.Height {
		own = &p.proposals[0]
	}
	part := slices.IndexFunc(b.Parts, func(part chain.Part) bool { return part.Proposer == r.group.Self })
	switch {
	case own != nil && own.count == 0:
	case own != nil && part >= 0 && own.from == p.head && bytes.Equal(own.payload, b.Batches[part].Payload):
		r.commit.Finished = append(r.commit.Finished, p.complete(r.log.chain.Positions(b, part))...)
		p.waitingSince, p.starving = r.now, false
	default:
		p.starving = p.head < p.tail && r.mayNumberTxs() && r.now-p.waitingSince >= starvingAfter
	}
	p.withdraw(b.Height)
}
