package store

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// crashRun lets the disk fail again and again, also while the store is opened or
// closed. Each time the store must hold all that it acknowledged, and all or
// nothing of the group that failed. With an odd seed it also prunes at times, jumps and fills up.
// With two seeds in three, the members change.
func crashRun(seed uint64, disk *simdisk.Disk, fs FS) error {
	rng := rand.New(rand.NewPCG(seed, 2))
	w, opts := newWorkload(seed, 0, 20, 300, 300, 5000, 20000), options(fs)
	w.changeEvery = int(seed%3) * 8
	prunes := seed%2 == 1
	if prunes && rng.IntN(2) == 0 {
		opts.SegmentSize *= 16 // so that a file is worth splitting
	}
	var acknowledged model
	var pending *Group
	for round := range 25 {
		disk.FailAfter(rng.IntN(60))
		if disk.SetCapacity(0); prunes {
			w.retain, w.jumpEvery = uint64(round/5%2*(1+rng.IntN(60_000))), 30
			if disk.FailAfter(rng.IntN(120)); rng.IntN(4) == 0 {
				disk.SetCapacity(disk.Used() + rng.Int64N(30_000))
			}
		}
		d, err := Open(testDir, opts)
		if err == nil {
			models := []model{acknowledged}
			if pending != nil {
				models = append(models, acknowledged.with(pending))
			}
			i, mismatch := holds(d, models...)
			if mismatch != nil {
				return mismatch
			}
			if acknowledged = models[i]; i == 1 {
				pending = nil
			}
			if left, err := d.view().needless(); len(left) > 0 || err != nil {
				return fmt.Errorf("start-up has left %v: %w", left, err)
			}
			if err := acknowledged.checkAside(disk); err != nil {
				return err
			}
			for err == nil {
				if pending == nil {
					pending = w.next()
				}
				if rng.IntN(20) == 0 {
					err = d.Close()
					break
				}
				if err = d.Append(pending); err == nil {
					acknowledged, pending = acknowledged.with(pending), nil
				}
			}
		}
		if err != nil && !errors.Is(err, simdisk.ErrIO) && !errors.Is(err, simdisk.ErrFull) {
			return err
		}
		if rng.IntN(3) == 0 {
			disk.Kill()
		} else {
			disk.Crash()
		}
	}
	return nil
}

// checkAside reads the blocks that jumps have put aside.
func (m model) checkAside(disk *simdisk.Disk) error {
	for i, height := range m.setAside {
		r, err := openReader(disk, filepath.Join(testDir, fmt.Sprint(asidePrefix, i+1)))
		if err == nil {
			err = model{blocks: m.blocks[:height], mayGo: height - 1}.checkBlocks(r)
		}
		if err != nil {
			return fmt.Errorf("aside %d: %w", i+1, err)
		}
	}
	return nil
}

// brief chooses a number for a full run or for one with -short.
func brief(full, short int) int {
	if testing.Short() {
		return short
	}
	return full
}

func TestCrashKeepsWhatWasAcknowledged(t *testing.T) {
	torn, lost := 0, 0
	for seed := range uint64(brief(100, 6)) {
		disk := simdisk.New(seed)
		if err := crashRun(seed, disk, disk); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		torn, lost = torn+disk.Stats().Torn, lost+disk.Stats().Lost
	}
	if torn == 0 || lost == 0 {
		t.Fatalf("%d writes were torn and %d lost; want some of each", torn, lost)
	}
}

type noFileSync struct{ FS }

type unsyncedFile struct{ vfs.Writer }

func (f noFileSync) OpenWriter(path string) (vfs.Writer, error) {
	w, err := f.FS.OpenWriter(path)
	return unsyncedFile{w}, err
}

func (unsyncedFile) Sync() error { return nil }

type noDirSync struct{ FS }

func (noDirSync) SyncDir(string) error { return nil }

func TestCrashTestNoticesMissingSyncs(t *testing.T) {
	first, second := simdisk.New(1), simdisk.New(1)
	if crashRun(1, first, noFileSync{first}) == nil {
		t.Error("a store that syncs no file passes")
	}
	if crashRun(1, second, noDirSync{second}) == nil {
		t.Error("a store that syncs no folder passes")
	}
}

func TestSameSeedGivesSameDisk(t *testing.T) {
	first, second := simdisk.New(7), simdisk.New(7)
	must(t, errors.Join(crashRun(7, first, first), crashRun(7, second, second)))
	if first.Stats() != second.Stats() || !maps.EqualFunc(imageOf(first), imageOf(second), slices.Equal) {
		t.Fatal("two runs with one seed differ")
	}
}

// openDying opens a store on a disk that loses power at each step of the opening
// in turn, until one attempt gets through.
func openDying(t *testing.T, disk *simdisk.Disk, opts Options) *Disk {
	t.Helper()
	for steps := 0; ; steps++ {
		disk.FailAfter(steps)
		d, err := Open(testDir, opts)
		if err == nil {
			disk.FailAfter(-1)
			return d
		} else if !errors.Is(err, simdisk.ErrIO) {
			t.Fatalf("after dying at step %d: %v", steps-1, err)
		}
		disk.Crash()
	}
}

// TestTornTailAtEveryByte cuts the last group's writes, first to the block log and
// then to the journal, at every byte: the rest is as it was before, or missing.
func TestTornTailAtEveryByte(t *testing.T) {
	for _, size := range []int{100, maxCarried} {
		t.Run(fmt.Sprintf("payload of %d", size), func(t *testing.T) {
			disk, w := simdisk.New(1), newWorkload(1, 100)
			d := mustOpen(t, testDir, options(disk))
			must(t, d.rotateJournal()) // so that there is a spare
			before := model{}.fill(t, d, w, 8)
			old, logStart, journalStart := imageOf(disk), d.state.synced, d.journal.out.end()
			w.sizes = []int{size}
			g := new(Group)
			w.marks.Epoch = &chain.Epoch{Number: 1, Members: make([]chain.Member, 1)} // the end of the record
			g.Votes = append(g.Votes, w.propose(2))
			g.Blocks = append(g.Blocks, w.build())
			g.Marks = w.marks
			must(t, d.Append(g))
			after, written := before.with(g), imageOf(disk)

			try := func(base image, name string, cut int64, whole bool) {
				short := written[name][:cut]
				for _, content := range [][]byte{short, slices.Concat(short, old[name][min(int(cut), len(old[name])):])} {
					im := maps.Clone(base)
					im[name] = content
					want := before
					if name != blocksName(0) && (whole || slices.Equal(content, written[name])) {
						want = after
					}
					disk := im.disk(uint64(cut))
					var d *Disk
					if name != blocksName(0) || (cut-logStart)%64 == 0 {
						d = openDying(t, disk, options(disk))
					} else {
						d = mustOpen(t, testDir, options(disk))
					}
					if _, err := holds(d, want); err != nil {
						t.Fatalf("%s cut at %d: %v", name, cut, err)
					}
					if len(want.blocks) < len(after.blocks) {
						must(t, d.Append(g))
					}
					disk.Crash()
					mustHold(t, mustOpen(t, testDir, options(disk)), after)
				}
			}
			for cut := logStart; cut < d.state.synced; cut += int64(brief(1, 256)) {
				try(old, blocksName(0), cut, false)
			}
			for cut := d.journal.out.end(); cut >= journalStart; cut -= int64(brief(1, 16)) {
				try(written, journalName(d.generation), cut, cut == d.journal.out.end())
			}
		})
	}
}

func TestCreationIsAtomicWithItsMarks(t *testing.T) {
	for seed := range uint64(50) {
		disk := simdisk.New(seed)
		opts := options(disk)
		opts.Marks.Fence = FenceUnknown
		disk.FailAfter(int(seed % 16))
		_ = Create(testDir, opts)
		disk.Crash()
		opts.Create, opts.Marks = false, Marks{}
		d, err := Open(testDir, opts)
		if errors.Is(err, ErrNoData) {
			must(t, Create(testDir, opts))
			continue
		}
		must(t, err)
		mustHold(t, d, model{marks: Marks{Fence: FenceUnknown}})
	}
}

func TestFullDiskStopsTheStoreUntilReopened(t *testing.T) {
	for seed := range uint64(40) {
		disk, w := simdisk.New(seed), newWorkload(seed, 100, 9000)
		w.changeEvery = int(seed % 3)
		d := mustOpen(t, testDir, options(disk))
		disk.SetCapacity(disk.Used() + int64(seed)*5000)
		var m model
		g := w.next()
		for ; d.Append(g) == nil; g = w.next() {
			m = m.with(g)
		}
		disk.SetCapacity(0)
		if err := d.Append(g); !errors.Is(err, simdisk.ErrFull) {
			t.Fatalf("seed %d: with room again, Append returns %v", seed, err)
		}
		must(t, m.checkBlocks(d))
		must(t, d.Close())
		d = mustOpen(t, testDir, options(disk))
		if mustHold(t, d, m, m.with(g)) == 0 {
			must(t, d.Append(g))
		}
		must(t, m.with(g).fill(t, d, w, 10).checkBlocks(d))
	}
}

func TestFailedSyncIsNeverTriedAgain(t *testing.T) {
	disk, w := simdisk.New(1), newWorkload(1, 100)
	d := mustOpen(t, testDir, options(disk))
	disk.FailAfter(1) // the write succeeds
	g := w.next()
	if err := d.Append(g); !errors.Is(err, simdisk.ErrIO) {
		t.Fatalf("Append returns %v", err)
	}
	disk.FailAfter(-1)
	changes := disk.Stats().Changes
	if d.Append(g) == nil || d.Close() != nil || disk.Stats().Changes != changes {
		t.Fatal("the store writes after a failed sync")
	}
}
