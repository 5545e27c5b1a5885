package actors

import (
	"fmt"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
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
		for count := 0; len(reads) < blocks || !s.isResting(); {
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

func TestScrubSkipsWhatIsPrunedMeanwhile(t *testing.T) {
	kept, reads := &heights{501, 1000}, make(map[uint64]bool)
	s := newScrub(kept, func(height uint64) (int, error) {
		if reads[height] = true; height < kept.first {
			t.Errorf("it reads block %d, and the first is %d", height, kept.first)
		}
		return 1 << 20, nil
	}, noSnapshots)
	for _, _ = s.step(); !s.isResting(); _, _ = s.step() {
		kept.first = 901
	}
	for height := kept.first; height <= kept.last; height++ {
		if !reads[height] {
			t.Errorf("block %d is not read", height)
		}
	}
}

func TestScrubFindsADamagedSnapshot(t *testing.T) {
	disk := simdisk.New(1)
	shelf, state := snapshot.Empty(disk, "shelf", 4096), chain.NewState(chain.Rules{N: 4, KeyHorizon: 1}, chain.Hash{1})
	for range 2 {
		if err := shelf.Take(state.Build([]*chain.Proposal{{}}, nil).Snapshot, func(w io.Writer) error {
			_, err := w.Write(make([]byte, 20_000))
			return err
		}); err != nil {
			t.Fatal(err)
		}
	}
	disk.Rot(fmt.Sprintf("shelf/2-app-%x", shelf.List()[1].IDs[snapshot.App][:]), func(file []byte) { file[20_000] ^= 1 })
	var lost []error
	snapshots := &shelfScrub{shelf: shelf, lost: func(err error) { lost = append(lost, err) }}
	_, _ = newScrub(heights{3, 2}, nil, snapshots.examine).step()
	if held := shelf.List(); len(lost) != 1 || !held[0].Has(snapshot.App) || held[1].Has(snapshot.App) {
		t.Errorf("it has lost %v, and holds %v", lost, held)
	}
}
