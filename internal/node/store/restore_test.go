package store

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/message"
)

const sourceDir, sourceHeight = "source", 6

func optionsOf(fs FS, self int) Options {
	opts := options(fs)
	opts.Self = self
	return opts
}

func restoration(from string, setAside bool) Restoration {
	return Restoration{From: from, SetAside: setAside, Rules: rules}
}

// writeChain fills a folder with the chain of a seed, an echoed batch and a vote in a single agreement.
func writeChain(t *testing.T, dir string, opts Options, seed, height, slot uint64) {
	d, w := mustOpen(t, dir, opts), newWorkload(seed, 5000)
	for range height {
		g := &Group{Votes: []message.Message{w.propose(2)}}
		g.Blocks = append(g.Blocks, w.build())
		must(t, d.Append(g))
	}
	aux := message.Message{Kind: message.Aux, Slot: message.Slot{Lane: message.LaneBit, Number: slot}, Round: 1, Bits: instance.OnlyOne}
	must(t, d.Append(&Group{Votes: []message.Message{w.propose(3), aux}}))
	must(t, d.Close())
}

func withSource(t *testing.T, seed uint64) *simdisk.Disk {
	disk := simdisk.New(seed)
	writeChain(t, sourceDir, optionsOf(disk, 0), 1, sourceHeight, 40)
	return disk
}

// spoil damages the first file whose name has a prefix.
func spoil(t *testing.T, disk *simdisk.Disk, dir, prefix string) {
	names := slices.Sorted(maps.Keys(filesIn(t, disk, dir)))
	first, _ := slices.BinarySearch(names, prefix)
	file, err := disk.OpenWriter(filepath.Join(dir, names[first]))
	must(t, err)
	_, err = file.WriteAt([]byte("rot"), 30)
	must(t, errors.Join(err, file.Sync(), file.Close()))
}

type target struct {
	prepare          func(*testing.T, *simdisk.Disk)
	refused, isAside bool
}

func chainOf(self int, seed, height uint64, damaged ...string) func(*testing.T, *simdisk.Disk) {
	return func(t *testing.T, disk *simdisk.Disk) {
		writeChain(t, testDir, optionsOf(disk, self), seed, height, 7)
		for _, name := range damaged {
			spoil(t, disk, testDir, name)
		}
	}
}

var targets = map[string]target{
	"missing":           {prepare: func(*testing.T, *simdisk.Disk) {}},
	"behind":            {prepare: chainOf(1, 1, 2)},
	"equal":             {prepare: chainOf(1, 1, sourceHeight)},
	"another member's":  {prepare: chainOf(2, 1, 2), isAside: true},
	"damaged blocks":    {prepare: chainOf(1, 1, 4, blocksName(0)), isAside: true},
	"damaged journal":   {prepare: chainOf(1, 1, 4, journalPrefix), isAside: true},
	"longer":            {prepare: chainOf(1, 1, sourceHeight+1), refused: true, isAside: true},
	"longer, damaged":   {prepare: chainOf(1, 1, sourceHeight+1, blocksName(0)), refused: true, isAside: true},
	"different":         {prepare: chainOf(1, 2, sourceHeight), refused: true, isAside: true},
	"different, behind": {prepare: chainOf(1, 2, 1), refused: true, isAside: true},
}

func filesIn(t *testing.T, disk *simdisk.Disk, dir string) map[string]int64 {
	files, err := disk.List(dir)
	must(t, err)
	return files
}

// wantRestored checks that a folder has the source's chain and no vote, and returns its marks.
func wantRestored(t *testing.T, disk *simdisk.Disk, dir string, self int) Marks {
	t.Helper()
	want, err := (&folder{fs: disk, dir: sourceDir}).openVerified(t.Context(), identity)
	must(t, err)
	own, err := (&folder{fs: disk, dir: dir}).openVerified(t.Context(), identity)
	must(t, err)
	d := mustOpen(t, dir, optionsOf(disk, self))
	votes, marks := d.Recovered()
	must(t, d.Close())
	if own.Head != want.Head || own.CheckBase() != nil || len(votes) > 0 || marks.Fence != 0 || marks.Era.ID == 0 || marks.Era.Copy(self) <= Rejoined ||
		marks.Floors[message.LaneLog] != sourceHeight+1 || marks.Floors[message.LaneBit] < 41 {
		t.Fatalf("height %d, %d votes, marks %+v", own.Height, len(votes), marks)
	}
	return marks
}

func TestRestoreReplacesNoBlockUnasked(t *testing.T) {
	for name, c := range targets {
		t.Run(name, func(t *testing.T) {
			disk := withSource(t, 1)
			c.prepare(t, disk)
			before, changes := filesIn(t, disk, testDir), disk.Stats().Changes
			result, err := RestoreFolder(t.Context(), testDir, options(disk), restoration(sourceDir, false))
			if c.refused {
				if !errors.Is(err, ErrOtherChain) || disk.Stats().Changes != changes {
					t.Fatalf("error %v, after %d changes", err, disk.Stats().Changes-changes)
				}
				result, err = RestoreFolder(t.Context(), testDir, options(disk), restoration(sourceDir, true))
			}
			must(t, err)
			wantRestored(t, disk, testDir, 1)
			if c.isAside != (result.Aside != "") || c.isAside && !maps.Equal(filesIn(t, disk, result.Aside), before) {
				t.Errorf("%+v", result)
			}
		})
	}
}

func TestRestoreThatIsCutShortAnywhereCanBeRunAgain(t *testing.T) {
	for _, name := range []string{"missing", "behind", "damaged blocks", "longer"} {
		c := targets[name]
		for steps, err := 0, simdisk.ErrIO; err != nil; steps++ {
			t.Run(fmt.Sprint(name, " after ", steps), func(t *testing.T) {
				disk, how := withSource(t, uint64(steps)), restoration(sourceDir, c.refused)
				c.prepare(t, disk)
				before := filesIn(t, disk, testDir)
				disk.FailAfter(steps)
				_, err = RestoreFolder(t.Context(), testDir, options(disk), how)
				[]func(){disk.Kill, disk.Crash}[steps%2]()

				// A node that starts now must not vote as if it had never voted.
				if left, err := (&folder{fs: disk, dir: testDir}).load(); err == nil && len(left.live) == 0 &&
					left.marks.Fence != FenceUnknown && (left.marks.Era.ID == 0 || left.height() != sourceHeight) {
					t.Fatalf("height %d, marks %+v", left.height(), left.marks)
				}
				_, again := RestoreFolder(t.Context(), testDir, options(disk), how)
				must(t, again)
				wantRestored(t, disk, testDir, 1)
				if aside := filesIn(t, disk, filepath.Join(testDir, "aside-1")); c.isAside && !maps.Equal(aside, before) {
					t.Errorf("set aside %v of %v", slices.Sorted(maps.Keys(aside)), slices.Sorted(maps.Keys(before)))
				}
			})
		}
	}
}

func TestRestoreGoesOnOnceTheDiskHasRoom(t *testing.T) {
	disk, failures := withSource(t, 1), 0
	for capacity := int64(64 << 10); ; capacity += 4 << 10 {
		disk.SetCapacity(capacity)
		_, err := RestoreFolder(t.Context(), testDir, options(disk), restoration(sourceDir, false))
		if !errors.Is(err, simdisk.ErrFull) {
			must(t, err)
			break
		}
		failures++
	}
	disk.SetCapacity(0)
	if wantRestored(t, disk, testDir, 1); failures == 0 {
		t.Error("the disk was never full")
	}
}

func TestEraIsTheSameBeforeAndAfterTheSourcesOwnRestore(t *testing.T) {
	disk := withSource(t, 1)
	writeChain(t, "knows more", optionsOf(disk, 2), 1, 3, 90)
	var all []Marks
	for _, member := range []struct {
		dir  string
		self int
	}{{testDir, 1}, {sourceDir, 0}, {"knows more", 2}, {sourceDir, 0}} {
		_, err := RestoreFolder(t.Context(), member.dir, optionsOf(disk, member.self), restoration(sourceDir, false))
		must(t, err)
		all = append(all, wantRestored(t, disk, member.dir, member.self))
	}
	differs := func(m Marks) bool { return m.Era.ID != all[0].Era.ID }
	if slices.ContainsFunc(all, differs) || all[1].Era.Copy(0) == all[3].Era.Copy(0) || all[2].Floors[message.LaneBit] != 91 ||
		all[2].SharedFloor(message.LaneBit) != 41 {
		t.Errorf("%+v", all)
	}
}

func TestRestoreRefusesBeforeItChangesAnything(t *testing.T) {
	for name, c := range map[string]struct {
		prepare func(*simdisk.Disk, *Options, *Restoration)
		want    error
	}{
		"no source":       {func(_ *simdisk.Disk, _ *Options, how *Restoration) { how.From = "nowhere" }, ErrNoData},
		"another cluster": {func(_ *simdisk.Disk, opts *Options, _ *Restoration) { opts.Identity[0]++ }, ErrForeign},
		"damaged source":  {func(disk *simdisk.Disk, _ *Options, _ *Restoration) { spoil(t, disk, sourceDir, blocksName(0)) }, ErrDamaged},
		"source in use":   {func(disk *simdisk.Disk, _ *Options, _ *Restoration) { mustOpen(t, sourceDir, optionsOf(disk, 0)) }, ErrLocked},
		"target in use":   {func(_ *simdisk.Disk, opts *Options, _ *Restoration) { mustOpen(t, testDir, *opts) }, ErrLocked},
	} {
		disk := withSource(t, 1)
		chainOf(1, 2, 3)(t, disk)
		opts, how := options(disk), restoration(sourceDir, true)
		c.prepare(disk, &opts, &how)
		changes := disk.Stats().Changes
		if _, err := RestoreFolder(t.Context(), testDir, opts, how); !errors.Is(err, c.want) || disk.Stats().Changes != changes {
			t.Errorf("%s: error %v, after %d changes", name, err, disk.Stats().Changes-changes)
		}
	}
}

func TestEraIsStoredEvenIfNothingElseChanges(t *testing.T) {
	disk, era := simdisk.New(1), Era{ID: 7}.With(3, 73)
	must(t, mustOpen(t, testDir, options(disk)).Append(&Group{Marks: Marks{Era: era}}))
	disk.Crash()
	if _, marks := mustOpen(t, testDir, options(disk)).Recovered(); !marks.Era.equal(era) {
		t.Errorf("%+v", marks)
	}
}
