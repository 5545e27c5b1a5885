package store

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
)

// keptChain describes a folder with the chain of a seed.
type keptChain struct {
	seed, pruned, height uint64
	snapshots            []uint64 // which may be above its height
}

var prunedSource = keptChain{1, 3, sourceHeight, []uint64{4}}

func (c keptChain) write(t *testing.T, dir string, opts Options) {
	d, w := mustOpen(t, dir, opts), newWorkload(c.seed, 2000)
	for height := uint64(1); height <= slices.Max(append(c.snapshots, c.height)); height++ {
		echo, b := w.propose(2), w.build()
		if height <= c.height {
			must(t, d.Append(&Group{Votes: []message.Message{echo}, Blocks: []*chain.Block{b}}))
		}
		if slices.Contains(c.snapshots, height) {
			must(t, d.shelf.Take(b.Snapshot, func(w io.Writer) error {
				_, err := fmt.Fprint(w, "the state after ", b.Hash)
				return err
			}))
		}
	}
	aux := message.Message{Kind: message.Aux, Slot: message.Slot{Lane: message.LaneBit, Number: 40}}
	must(t, errors.Join(d.Append(&Group{Votes: []message.Message{aux}, Retention: Retention{UpTo: c.pruned}}), d.Close()))
}

func wantResumable(t *testing.T, disk *simdisk.Disk) {
	t.Helper()
	wantRestored(t, disk, testDir, 1)
	own, err := (&folder{fs: disk, dir: testDir}).openVerified(t.Context(), identity)
	must(t, err)
	must(t, own.BadSnapshots)
	_, err = StateAt(own.reader, rules, identity, sourceHeight)
	must(t, err)
	files := filesIn(t, disk, filepath.Join(testDir, snapshotsDir))
	if len(files) != 2*len(own.Snapshots) || slices.ContainsFunc(own.Snapshots, func(h snapshot.Held) bool { return !h.Has(snapshot.App) }) {
		t.Fatalf("the shelf has %v, of which %v are sound", files, own.Snapshots)
	}
}

var differentRanges = map[string]struct {
	source, target keptChain
	isAside        bool
}{
	"empty":                     {source: prunedSource},
	"behind the source's first": {prunedSource, keptChain{1, 0, 2, nil}, true},
	"just before it":            {source: prunedSource, target: keptChain{1, 0, 3, []uint64{2}}},
	"pruned further":            {source: prunedSource, target: keptChain{1, 5, 6, []uint64{5}}},
	"a snapshot ahead":          {source: prunedSource, target: keptChain{1, 0, 4, []uint64{7}}},
	"another chain":             {prunedSource, keptChain{2, 3, 5, []uint64{4, 5}}, true},
	"another, out of reach":     {prunedSource, keptChain{2, 1, 2, []uint64{2, 4, 5}}, true},
	"pruned, source whole":      {source: keptChain{1, 0, sourceHeight, nil}, target: keptChain{1, 2, 4, []uint64{3}}},
	"its snapshot lost":         {keptChain{1, 0, sourceHeight, nil}, keptChain{1, 2, 4, nil}, true},
}

func TestRestoreAmongFoldersThatKeepDifferentRanges(t *testing.T) {
	for name, c := range differentRanges {
		t.Run(name, func(t *testing.T) {
			for steps, err := 0, simdisk.ErrIO; err != nil; steps += brief(2, 9) {
				disk, how := simdisk.New(uint64(steps)), restoration(sourceDir, name == "another chain")
				c.source.write(t, sourceDir, optionsOf(disk, 0))
				c.target.write(t, testDir, options(disk))
				disk.FailAfter(steps)
				var result Restored
				if result, err = RestoreFolder(t.Context(), testDir, options(disk), how); err == nil && c.isAside != (result.Aside != "") {
					t.Fatalf("%+v", result)
				}
				if disk.Crash(); err != nil {
					_, again := RestoreFolder(t.Context(), testDir, options(disk), how)
					must(t, again)
				}
				if wantResumable(t, disk); c.isAside {
					aside, err := openReader(disk, filepath.Join(testDir, asidePrefix+"1"))
					if must(t, err); aside.Height() != c.target.height || aside.Check() != nil {
						t.Fatalf("after %d steps, %d blocks are aside: %v", steps, aside.Height(), aside.Check())
					}
				}
			}
		})
	}
}

func TestVerifyFindsSnapshotsThatAreDamagedOrOfAnotherChain(t *testing.T) {
	shelf := filepath.Join(sourceDir, snapshotsDir)
	rot := func(part string, offset int) func(*simdisk.Disk) {
		return func(disk *simdisk.Disk) {
			for name := range filesIn(t, disk, shelf) {
				if strings.Contains(name, part) {
					disk.Rot(filepath.Join(shelf, name), func(file []byte) { file[offset] ^= 1 })
				}
			}
		}
	}
	for want, harm := range map[string]func(*simdisk.Disk){
		"4-app":    rot("app", 4096),
		"4-log":    rot("log", 4096),
		"manifest": rot("log", 0),
		"not of the chain": func(disk *simdisk.Disk) {
			keptChain{2, 0, 4, []uint64{4}}.write(t, "other", options(disk))
			for name := range filesIn(t, disk, shelf) {
				must(t, disk.Remove(filepath.Join(shelf, name)))
			}
			for name := range filesIn(t, disk, filepath.Join("other", snapshotsDir)) {
				must(t, disk.Rename(filepath.Join("other", snapshotsDir, name), filepath.Join(shelf, name)))
			}
		},
	} {
		disk := simdisk.New(1)
		prunedSource.write(t, sourceDir, optionsOf(disk, 0))
		harm(disk)
		_, err := RestoreFolder(t.Context(), testDir, options(disk), restoration(sourceDir, false))
		if !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), want) || len(filesIn(t, disk, testDir)) > 0 {
			t.Errorf("got %v, want damage with %q", err, want)
		}
	}
}
