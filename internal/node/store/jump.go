package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// leftPrefix begins the name of the journal for the blocks that a jump puts aside, which the jump's
// height ends. It is written before the jump's commit and moved last, so it marks an unfinished move.
const leftPrefix = "left-for-"

func leftName(height uint64) string { return fmt.Sprint(leftPrefix, height) }

// jump commits a group by a new journal segment. The block log goes on with its next segment,
// so that no file has blocks from both sides.
func (d *Disk) jump(g *Group) error {
	s, j, size := &d.state, g.Jump, d.folder.segmentSize
	if j.Height <= s.height() {
		return fmt.Errorf("cannot jump from height %d to %d", s.height(), j.Height)
	}
	if j.KeepsOld && s.height() > s.pruned {
		if err := d.writeLeftJournal(j.Height); err != nil {
			return err
		}
	}
	start := (s.end() + size - 1) / size * size
	s.live = slices.DeleteFunc(s.live, func(v vote) bool { return s.isEndedBy(&g.Marks) || g.Marks.Retired(v.Slot, v.Index) })
	if _, err := d.rescueVotes(start); err != nil {
		return err
	}
	s.ends = ends{base: base{j.Height, j.Head, start}, horizon: start, synced: start, indexed: j.Height}
	s.unused, d.layout.indexFrom = nil, j.Height
	err := d.folder.appendTo(indexFile(j.Height), 0, func(*appender) error { return nil })
	if err = errors.Join(err, d.folder.fs.SyncDir(d.folder.dir), d.resumeLog()); err != nil {
		return err
	}
	c, err := d.stage(g)
	if err != nil {
		return err
	}
	s.apply(c)
	if err := d.rotateJournal(); err != nil {
		return err
	}
	return d.finishJump()
}

// writeLeftJournal gives it no votes and an unknown fence, so that a node on that folder could only rejoin.
func (d *Disk) writeLeftJournal(height uint64) error {
	c := d.state.wholeCommit()
	c.votes, c.marks = nil, Marks{Fence: FenceUnknown, Epoch: c.marks.Epoch}
	j := &journal{journalHeader: journalHeader{d.folder.label, 1, salt(d.folder.fs.Salt()), formatVersion}}
	err := d.folder.appendTo(leftName(height), 0, func(a *appender) error { return j.begin(a, c) })
	return errors.Join(err, d.folder.fs.SyncDir(d.folder.dir))
}

// finishJump moves the blocks that are to be kept aside, and removes what a crash has left.
func (d *Disk) finishJump() error {
	v := d.view()
	files, err := v.filesIn("")
	for _, name := range files {
		switch {
		case err != nil:
		case name == leftName(v.pruned):
			var old []string
			if old, err = v.needless(); err == nil {
				d.aside, err = v.moveAside(old, name, journalName(1))
			}
		case strings.HasPrefix(name, leftPrefix), name == blocksDraftName, name == indexDraftName:
			err = v.remove(name)
		}
	}
	return err
}

// removeLeftovers is for a store that has just made its last commit durable.
func (d *Disk) removeLeftovers() error {
	if err := d.finishJump(); err != nil {
		return err
	}
	return d.removeNeedless(context.Background(), 0)
}
