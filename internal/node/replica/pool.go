package replica

import (
	"sort"

	"github.com/dbft/dbft/internal/node/chain"
)

// Submission is a run of transactions on its way into the log.
type Submission struct {
	// Positions has an entry for each transaction once the submission is Finished.
	Positions []chain.Position
	// Err is set instead if it was refused: those with a position have committed, and no other will.
	// It is also set if a snapshot has skipped some of the positions.
	Err error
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
}

func (p *pool) add(s *Submission) {
	s.start, s.offset = p.tail, p.tailOffset
	p.tail += uint64(len(s.ends))
	p.tailOffset += uint64(len(s.entries))
	p.queue = append(p.queue, s)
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

// remove takes out the submissions for which it is true, given their ranges, and numbers the rest afresh.
func (p *pool) remove(chosen func(from, to uint64) bool) (removed []*Submission) {
	queue := p.queue
	*p = pool{}
	for _, s := range queue {
		if chosen(s.start, s.start+uint64(len(s.ends))) {
			removed = append(removed, s)
		} else {
			p.add(s)
			p.head += uint64(len(s.Positions))
		}
	}
	return removed
}
