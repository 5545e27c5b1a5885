package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store/vfs"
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
	shelf  *snapshot.Shelf

	// tidying comes before mu. It is held by whoever prunes or jumps, or moves the index or a part of the block log.
	tidying sync.Mutex
	swept   *view // the last one whose needless files are gone
	// hasMadeRoom is Append's alone.
	hasMadeRoom bool

	mu         sync.Mutex
	lock       io.Closer
	journal    *journal
	hasGrown   bool // the journal, since the last watermark
	generation uint64
	log        *appender
	state      state
	layout     layout
	// payloads finds the payloads of live slots, so that a vote and a block share one.
	payloads map[payloadKey]extent
	failure  error

	retention   Retention
	spares      []string      // files that are pruned, and that the block log will overwrite
	sweepsDue   chan struct{} // or nil
	sweptAt     int64         // the block log's length when a sweep was last due
	unusedSince int64         // and when state.unused was last cleared
	aside       string        // where the last jump has put its old blocks

	recovered      []message.Message
	recoveredMarks Marks
}

// Append implements [Store]. A small group costs one sync, and a large one two.
func (d *Disk) Append(g *Group) error {
	if !d.hasMadeRoom && g.Jump == nil && g.Retention.UpTo > 0 {
		d.hasMadeRoom = true
		d.makeRoom(g.Retention)
	}
	mustSweep, err := d.appendAndRetain(g)
	if mustSweep {
		_ = d.Sweep(context.Background()) // the group is stored, and the next one meets a failure that matters
	}
	return err
}

func (d *Disk) appendAndRetain(g *Group) (mustSweep bool, err error) {
	write := d.append
	if g.Jump != nil {
		d.tidying.Lock()
		defer d.tidying.Unlock()
		write = d.jump
	}
	err = d.change(func() error {
		if d.state.marks.above(g.Marks) {
			return fmt.Errorf("floors cannot fall from %v to %v", d.state.marks, g.Marks)
		}
		isDue := g.Jump != nil || g.Retention != d.retention
		d.retention = g.Retention
		if err := write(g); err != nil {
			return err
		}
		mustSweep = d.askForSweep(isDue)
		return nil
	})
	return mustSweep, err
}

// change runs a write that the store cannot go on without.
func (d *Disk) change(write func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.failure != nil {
		return d.failure
	}
	return d.fail(write())
}

// fail makes an error final: after a failed sync, a second one may lie.
func (d *Disk) fail(err error) error {
	if err != nil {
		d.failure = refusal(d.folder.dir, err)
	}
	return d.failure
}

func (d *Disk) append(g *Group) error {
	retires := g.Marks.above(d.state.marks)
	if len(g.Votes) == 0 && len(g.Blocks) == 0 && !retires && g.Marks.Fence == d.state.marks.Fence && g.Marks.Era.equal(d.state.marks.Era) {
		return nil
	}
	if d.journal.full() {
		if err := d.rotateJournal(); err != nil {
			return err
		}
	}
	c, err := d.stage(g)
	if err != nil {
		return err
	}
	if err := d.journal.commit(c); err != nil {
		return err
	}
	if c.namesEpoch {
		d.keepPayloadsOf(c.votes)
	} else if retires {
		maps.DeleteFunc(d.payloads, func(k payloadKey, _ extent) bool { return g.Marks.Retired(k.slot, k.proposer) })
	}
	d.hasGrown = true
	d.state.apply(c)
	d.publish()
	return nil
}

// keepPayloadsOf forgets all but those of an epoch's first votes.
func (d *Disk) keepPayloadsOf(votes []vote) {
	clear(d.payloads)
	for _, v := range votes {
		if v.stored.size > 0 {
			d.payloads[payloadKey{v.Slot, v.Index, v.Digest}] = v.stored
		}
	}
}

// stage writes a group's part of the block log, unless the commit that it returns carries that.
func (d *Disk) stage(g *Group) (*commit, error) {
	next, err := newDraft(d.view(), d.payloads, d.state.unusedWith(&g.Marks), g)
	if err != nil {
		return nil, err
	}
	next.namesEpoch = d.state.isEndedBy(&g.Marks)
	if next.end-d.state.end() <= maxCarried {
		next.carried = slices.Concat(next.pieces...)
		return &next.commit, nil
	}
	next.synced = next.end
	return &next.commit, d.syncLog(next.pieces)
}

func (d *Disk) view() *view { return &view{d.folder, d.state.ends, d.layout} }

// publish shows readers the last commit.
func (d *Disk) publish() {
	v := d.view()
	needed, _ := slices.BinarySearch(v.cuts, v.firstFile())
	d.layout.cuts = v.cuts[needed:]
	d.latest.Store(v)
}

// resumeLog has the writer go on from what the block log's files are known to hold.
func (d *Disk) resumeLog() (err error) {
	if d.log != nil {
		if err := d.log.out.Close(); err != nil {
			return err
		}
	}
	d.log, err = resumeAppender(&segmentWriter{disk: d, written: d.state.synced}, salvaged{d.view(), sectorSize}, d.state.synced)
	return err
}

// syncLog writes the block log's tail to its files, and then more.
func (d *Disk) syncLog(more [][]byte) error {
	d.log.write(d.state.tail)
	for _, piece := range more {
		d.log.write(piece)
	}
	return d.log.sync()
}

// rotateJournal starts a new journal segment, which holds only the live votes.
func (d *Disk) rotateJournal() error {
	if err := d.unloadJournal(); err != nil {
		return err
	}
	return d.replaceJournal()
}

// renewJournal is rotateJournal for a disk that may be full. The new segment then carries what the old one did.
func (d *Disk) renewJournal() error {
	err := d.unloadJournal()
	if vfs.IsFull(err) {
		err = d.resumeLog()
	}
	if err != nil {
		return err
	}
	return d.replaceJournal()
}

// unloadJournal writes the ends of the block log and the index to their own files.
func (d *Disk) unloadJournal() error {
	s := &d.state
	if len(s.tail) > 0 {
		if err := d.syncLog(nil); err != nil {
			return err
		}
	}
	if err := d.view().extendIndex(); err != nil {
		return err
	}
	// The journal keeps the last block's hash, from which a repair can work back to all others.
	last := slices.Clone(s.recent[max(len(s.recent)-1, 0):])
	s.ends = ends{base: s.base, horizon: s.horizon, synced: s.end(), indexed: s.height() - uint64(len(last)), recent: last}
	return nil
}

func (d *Disk) replaceJournal() (err error) {
	if err := d.closeJournal(); err != nil {
		return err
	}
	d.generation++
	if d.journal, err = d.folder.startJournal(d.generation, d.state.wholeCommit()); err == nil {
		d.publish()
	}
	return err
}

// Shelf implements [Reader].
func (d *Disk) Shelf() *snapshot.Shelf { return d.shelf }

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
	d.tidying.Lock()
	defer d.tidying.Unlock()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.lock == nil {
		return nil
	}
	if d.failure == nil {
		err, d.failure = d.renewJournal(), ErrClosed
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
