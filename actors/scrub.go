package actors

import (
	"math/rand/v2"
	"time"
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

// scrub reads all blocks, again and again, so that damage is found while the others still have copies.
type scrub struct {
	height  func() uint64
	examine func(height uint64) (size int, err error)

	next, left uint64 // it goes downwards, and round
	seen       uint64 // the height at the last step
	isFirst    bool
	began      time.Time // this pass
	calmSince  time.Time
}

func newScrub(height func() uint64, examine func(uint64) (int, error)) *scrub {
	return &scrub{height: height, examine: examine, isFirst: true, calmSince: time.Now()}
}

// hasten shortens the coming rests, since a disk that has failed once is likely to again.
func (s *scrub) hasten() { s.calmSince = time.Now() }

// step does a second's work, and returns how long to pause.
func (s *scrub) step() (pause time.Duration, err error) {
	height, began := s.height(), time.Now()
	hasGrown := height > s.seen
	if s.seen = height; s.left == 0 && hasGrown && time.Since(s.began) < busyRest {
		return minRest, nil
	}
	if s.left == 0 {
		s.next, s.left, s.began = height, height, began
	}
	work := 0
	for ; s.left > 0 && work < scrubRate && err == nil; s.left-- {
		var size int
		size, err = s.examine(s.next)
		if work, s.next = work+size+scrubPerBlock, s.next-1; s.next == 0 {
			s.next = height
		}
	}
	// After the newest blocks, begin anywhere, or a node that restarts often would never reach some.
	if s.isFirst && s.left > 0 {
		s.next, s.left = 1+rand.Uint64N(height), height
	}
	s.isFirst, pause = false, time.Duration(work)*time.Millisecond/(scrubRate/1000)
	pause = max(pause, min(pausePerWork*time.Since(began), maxPause))
	if s.left == 0 {
		pause += min(max(restPerWork*time.Since(s.began), time.Since(s.calmSince)/4, minRest), maxRest)
	}
	return pause, err
}
