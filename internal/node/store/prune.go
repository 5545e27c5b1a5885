package store

import (
	"cmp"
	"maps"
	"math/bits"
	"sort"

	"github.com/dbft/dbft/internal/node/store/vfs"
)

const (
	// maxReach is how far a batch may lie before its block. One that is older is written again.
	maxReach = 96 << 20
	// oldReach is the same in format 1, in blocks: no member voted further ahead.
	oldReach = 2*64 + 2
)

// step is about how many bytes are pruned at once.
func (r Retention) step() int64 { return int64(r.Bytes / 32) }

// fileSize returns at which multiples the block log is cut, or 0 for nowhere but between segments.
func (r Retention) fileSize(segmentSize int64) int64 {
	if r == (Retention{}) {
		return 0
	}
	return 1 << (bits.Len64(uint64(max(r.step(), segmentSize/1024, vfs.PageSize))) - 1)
}

// reach keeps a batch that commits late from holding on to much of the block log.
func (r Retention) reach(segmentSize int64) int64 {
	if r == (Retention{}) {
		return maxReach
	}
	return min(max(int64(r.Bytes/6), segmentSize/64), maxReach)
}

// prune drops the blocks that may go, if they are worth a commit. Their files stay.
func (d *Disk) prune(r Retention) error {
	v := d.latest.Load()
	height, after, err := v.lastToPrune(r)
	if err != nil || height == v.pruned {
		return err
	}
	if first, err := v.bytesAfter(v.pruned + 1); err != nil || height < r.UpTo && int64(first-after) < r.step() {
		return err
	}
	head, err := v.hash(height)
	if err != nil {
		return err
	}
	return d.change(func() error {
		if !d.retention.allows(height, after) { // a peer has just pinned it
			return nil
		}
		return d.commitBase(base{height, head, max(d.view().neededFrom(height+1), v.start)})
	})
}

// lastToPrune returns the highest block that may go, and the bytes after it. The last block stays.
func (v *view) lastToPrune(r Retention) (height, after uint64, err error) {
	highest := max(min(r.UpTo, max(v.height(), 1)-1), v.pruned)
	height = v.pruned + uint64(sort.Search(int(highest-v.pruned), func(i int) bool {
		h := v.pruned + 1 + uint64(i)
		bytes, failure := v.bytesAfter(h)
		if err = cmp.Or(err, failure); err != nil || !r.allows(h, bytes) {
			return true
		}
		after = bytes
		return false
	}))
	return height, after, err
}

// bytesAfter returns what the block log and the index hold beyond a block.
func (v *view) bytesAfter(height uint64) (uint64, error) {
	entries, err := v.entries(height, 1)
	if err != nil {
		return 0, err
	}
	return uint64(max(v.end()-entries[0].end(), 0)) + (v.height()-height)*indexEntrySize, nil
}

// neededFrom returns the first position that the blocks from a height on refer to, or 0 if it cannot tell.
func (v *view) neededFrom(height uint64) int64 {
	start := v.end()
	for h := height; h <= min(height+oldReach, v.height()); h++ {
		entries, err := v.entries(h, 1)
		if err != nil {
			return 0
		}
		r, err := v.blockRecord(h, entries[0])
		if err != nil {
			return 0
		}
		if start = min(start, entries[0].position); r.horizon != noHorizon {
			return min(start, r.horizon)
		}
		for _, e := range r.batches {
			start = min(start, e.position)
		}
	}
	return start
}

func (d *Disk) commitBase(b base) error {
	s := &d.state
	hasMoved, err := d.rescueVotes(b.start)
	if err != nil {
		return err
	}
	if b.start >= d.unusedSince { // the junk that was counted before has left the disk
		s.unused, d.unusedSince = nil, s.end()
	}
	c := s.idleCommit()
	c.base = b
	if s.apply(c); hasMoved {
		return d.renewJournal()
	}
	if err := d.journal.commit(c); err != nil {
		return err
	}
	d.hasGrown = true
	d.publish()
	return nil
}

// rescueVotes takes the payloads of live votes out of the block log before a position. They are
// safe once the journal has been rotated.
func (d *Disk) rescueVotes(start int64) (hasMoved bool, err error) {
	log := d.view()
	for i, v := range d.state.live {
		if v.stored.size == 0 || v.stored.position >= start {
			continue
		}
		if v.Payload, err = log.payload(v.stored, v.Digest); unlessDamage(err) != nil {
			return false, err
		}
		d.state.live[i], hasMoved = vote{Message: v.Message}, true
	}
	maps.DeleteFunc(d.payloads, func(_ payloadKey, e extent) bool { return e.position < start })
	return hasMoved, nil
}
