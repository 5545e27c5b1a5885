package actors

import (
	"testing"
	"testing/synctest"
	"time"
)

type heights struct{ first, last uint64 }

func (h heights) First() uint64 { return h.first }

func (h heights) Height() uint64 { return h.last }

func noSnapshots() int { return 0 }

func TestScrubReadsEveryBlockAtItsRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const blocks, size = 1000, 1 << 20
		reads, began := make(map[uint64]int), time.Now()
		s := newScrub(heights{1, blocks}, func(height uint64) (int, error) { reads[height]++; return size, nil }, noSnapshots)
		for count := 0; len(reads) < blocks || s.left > 0; {
			pause, _ := s.step()
			time.Sleep(pause)
			if count++; reads[blocks] == 0 || count > blocks {
				t.Fatalf("after %d steps, %d blocks are read, and the newest %d times", count, len(reads), reads[blocks])
			}
		}
		if rate := blocks * size / time.Since(began).Seconds(); rate > scrubRate/restPerWork || rate < scrubRate/(2*restPerWork) {
			t.Errorf("a pass and its rest average %.0f bytes a second", rate)
		}
	})
}

func TestScrubGivesWayToABusyMachine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const took = 200 * time.Millisecond
		s := newScrub(heights{1, 10}, func(uint64) (int, error) { time.Sleep(took); return scrubRate, nil }, noSnapshots)
		if pause, _ := s.step(); pause < 50*took {
			t.Errorf("it pauses for %v after working for %v", pause, took)
		}
	})
}
