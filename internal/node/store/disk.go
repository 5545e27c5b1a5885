package store

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"github.com/dbft/dbft/internal/message"
)

// maxCarried is the most that a group may add to the block log by way of the
// journal. Up to here, writing the bytes again later is cheaper than a second sync.
const maxCarried = 8 << 10

// Disk is the [Store] of a node with a data folder: a block log of payloads and
// blocks, an index of it, and a journal of votes. The journal alone says how far
// the other two go, so one record in it commits a whole group.
type Disk struct {
	blocks
	folder *folder

	mu         sync.Mutex
	lock       io.Closer
	journal    *journal
	hasGrown   bool // the journal, since the last watermark
	generation uint64
	log        *appender
	state      state
	// payloads finds the payloads of live slots, so that a vote and a block share one.
	payloads map[payloadKey]extent
	failure  error

	recovered      []message.Message
	recoveredMarks Marks
}

// Append implements [Store]. A small group costs one sync, and a large one two.
func (d *Disk) Append(g *Group) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.failure == nil {
		if err := d.append(g); err != nil {
			// Never try again: after a failed sync, a second one may lie.
			d.failure = refusal(d.folder.dir, err)
		}
	}
	return d.failure
}

func (d *Disk) append(g *Group) error {
	if d.state.marks.above(g.Marks) {
		return fmt.Errorf("floors cannot fall from %v to %v", d.state.marks, g.Marks)
	}
	retires := g.Marks.above(d.state.marks)
	if len(g.Votes) == 0 && len(g.Blocks) == 0 && !retires && g.Marks.Fence == d.state.marks.Fence && g.Marks.Era.equal(d.state.marks.Era) {
		return nil
	}
	if d.journal.full() {
		if err := d.rotateJournal(); err != nil {
			return err
		}
	}
	next, err := newDraft(d.latest.Load(), d.payloads, d.state.unused, g)
	if err != nil {
		return err
	}
	if next.end-d.state.end() <= maxCarried {
		next.carried = slices.Concat(next.pieces...)
	} else {
		if err := d.syncLog(next.pieces); err != nil {
			return err
		}
		next.synced = next.end
	}
	if err := d.journal.commit(&next.commit); err != nil {
		return err
	}
	if retires {
		maps.DeleteFunc(d.payloads, func(k payloadKey, _ extent) bool { return g.Marks.Retired(k.slot, k.proposer) })
	}
	d.hasGrown = true
	d.state.apply(&next.commit)
	d.latest.Store(d.view())
	return nil
}

func (d *Disk) view() *view { return &view{d.folder, d.state.ends} }

// syncLog writes the block log's tail to its files, and then more.
func (d *Disk) syncLog(more [][]byte) error {
	d.log.write(d.state.tail)
	for _, piece := range more {
		d.log.write(piece)
	}
	return d.log.sync()
}

// rotateJournal starts a new journal segment, which holds only the live votes.
func (d *Disk) rotateJournal() (err error) {
	if len(d.state.tail) > 0 {
		if err := d.syncLog(nil); err != nil {
			return err
		}
	}
	if err := d.view().extendIndex(); err != nil {
		return err
	}
	if err := d.closeJournal(); err != nil {
		return err
	}
	s := &d.state
	// The journal keeps the last block's hash, from which a repair can work back to all others.
	last := slices.Clone(s.recent[max(len(s.recent)-1, 0):])
	s.ends = ends{synced: s.end(), indexed: s.height() - uint64(len(last)), recent: last}
	d.generation++
	d.journal, err = d.folder.startJournal(d.generation, &commit{marks: s.marks, unused: s.unused, synced: s.synced, indexed: s.indexed, blocks: last, votes: s.live})
	d.latest.Store(d.view())
	return err
}

// Recovered implements [Store].
func (d *Disk) Recovered() ([]message.Message, Marks) {
	d.mu.Lock()
	defer d.mu.Unlock()
	votes := d.recovered
	d.recovered = nil
	return votes, d.recoveredMarks
}

// Close implements [Store]. It leaves a journal of one record, in which damage
// cannot be taken for a torn write. Blocks can still be read afterwards.
func (d *Disk) Close() (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.lock == nil {
		return nil
	}
	if d.failure == nil {
		err, d.failure = d.rotateJournal(), ErrClosed
	}
	return errors.Join(err, d.shelf.Close(), d.release())
}

func (d *Disk) closeJournal() error {
	j := d.journal
	if d.journal = nil; j == nil {
		return nil
	}
	return j.close()
}

func (d *Disk) release() error {
	err := d.closeJournal()
	if d.log != nil {
		err = errors.Join(err, d.log.out.Close())
	}
	err = errors.Join(err, d.lock.Close())
	d.log, d.lock = nil, nil
	return err
}
