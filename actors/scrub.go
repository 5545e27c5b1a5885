package actors

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/dbft/dbft/internal/node/snapshot"
)

const (
	// scrubRate is in bytes a second. Each block counts scrubPerBlock more, for its system calls.
	scrubRate, scrubPerBlock = 8 << 20, 16 << 10
	// A step that takes long has competed for the disk or the processors, so the next waits longer.
	pausePerWork, maxPause = 50, time.Minute
	// The rest after a pass is restPerWork times as long as the pass, or a quarter of the time
	// since the last repair or the start. It grows so that a test in virtual time can skip years.
	restPerWork      = 9
	minRest, maxRest = 10 * time.Second, 24 * time.Hour
	// busyRest is the least time from one pass to the next while the chain grows.
	busyRest = time.Minute
)

// keptRange is the heights that a store has.
type keptRange interface {
	First() uint64
	Height() uint64
}

// scrub reads all blocks and snapshots, again and again, so that damage is found while the others still have copies.
type scrub struct {
	kept    keptRange
	examine func(height uint64) (size int, err error)
	// examineShelf reads on in the snapshots. It returns 0 after the last, and then begins again.
	examineShelf func() (size int)
	hasShelfLeft bool // in this pass, after the blocks

	next, left uint64 // it goes downwards, and round
	seen       uint64 // the height at the last step
	isFirst    bool
	began      time.Time // this pass
	calmSince  time.Time
}

func newScrub(kept keptRange, examine func(uint64) (int, error), examineShelf func() int) *scrub {
	return &scrub{kept: kept, examine: examine, examineShelf: examineShelf, isFirst: true, calmSince: time.Now()}
}

// hasten shortens the coming rests, since a disk that has failed once is likely to again.
func (s *scrub) hasten() { s.calmSince = time.Now() }

func (s *scrub) isResting() bool { return s.left == 0 && !s.hasShelfLeft }

// step does a second's work, and returns how long to pause.
func (s *scrub) step() (pause time.Duration, err error) {
	before, height, began := s.kept.First()-1, s.kept.Height(), time.Now()
	count, hasGrown := height-before, height > s.seen
	if s.seen = height; s.isResting() && hasGrown && time.Since(s.began) < busyRest {
		return minRest, nil
	}
	if s.isResting() {
		s.next, s.left, s.began, s.hasShelfLeft = height, count, began, true
	}
	work := 0
	for s.left = min(s.left, count); s.left > 0 && work < scrubRate && err == nil; s.left-- {
		if s.next <= before {
			s.next = height
		}
		var size int
		size, err = s.examine(s.next)
		work, s.next = work+size+scrubPerBlock, s.next-1
	}
	for s.left == 0 && s.hasShelfLeft && work < scrubRate {
		size := s.examineShelf()
		work, s.hasShelfLeft = work+size, size > 0
	}
	// After the newest blocks, begin anywhere, or a node that restarts often would never reach some.
	if s.isFirst && s.left > 0 {
		s.next, s.left = before+1+rand.Uint64N(count), count
	}
	s.isFirst, pause = false, time.Duration(work)*time.Millisecond/(scrubRate/1000)
	pause = max(pause, min(pausePerWork*time.Since(began), maxPause))
	if s.isResting() {
		pause += min(max(restPerWork*time.Since(s.began), time.Since(s.calmSince)/4, minRest), maxRest)
	}
	return pause, err
}

// shelfScrub reads a shelf's snapshots piece by piece, and keeps no file open that may be dropped meanwhile.
type shelfScrub struct {
	shelf *snapshot.Shelf
	lost  func(error)

	left []snapshot.ID // or nil before a pass
	next int           // piece of the first
}

// examine returns the size of the piece that it has read, or 0 at the end of a pass.
func (s *shelfScrub) examine() int {
	if s.left == nil {
		for _, held := range s.shelf.List() {
			s.left = append(s.left, held.IDs[:]...)
		}
	}
	for ; len(s.left) > 0; s.left, s.next = s.left[1:], 0 {
		data, _, err := s.shelf.Piece(s.left[0], s.next)
		if s.next++; err == nil {
			return len(data) + scrubPerBlock
		} else if errors.Is(err, snapshot.ErrDamaged) {
			s.lost(err)
		}
	}
	s.left = nil
	return 0
}
