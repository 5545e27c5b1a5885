package store

import (
	"bytes"
	"errors"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

func TestRealFilesSurviveReopening(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "not", "yet", "there")
	w := newWorkload(1, 0, 300, 300, 300, 300, 20000, 20000, maxWrite+1)
	opts := options(nil)
	opts.SegmentSize = 3 << 19
	var m model
	for range brief(3, 2) {
		d := mustOpen(t, dir, opts)
		mustHold(t, d, m)
		m = m.fill(t, d, w, 25)
		must(t, m.checkBlocks(d))
		must(t, d.Close())
		opts.SegmentSize = 0 // the folder keeps its own
	}
}

func TestFolderIsRefused(t *testing.T) {
	dir, opts := t.TempDir(), options(nil)
	refuses := func(want error, text string, change func(*Options)) {
		t.Helper()
		changed := opts
		change(&changed)
		if _, err := Open(dir, changed); !errors.Is(err, want) || !strings.Contains(err.Error(), text) {
			t.Errorf("got %v, want %q with %q", err, want, text)
		}
	}
	refuses(ErrNoData, dir, func(o *Options) { o.Create = false })
	if _, err := OpenReader(dir); !errors.Is(err, ErrNoData) {
		t.Errorf("OpenReader: %v", err)
	}
	if files, _ := os.ReadDir(dir); len(files) > 0 {
		t.Errorf("a refusal left %v behind", files)
	}
	d := mustOpen(t, dir, opts)
	refuses(ErrLocked, dir, func(*Options) {})
	must(t, d.Close())
	refuses(ErrForeign, "member 1's, and this is member 2", func(o *Options) { o.Self = 2 })
	refuses(ErrForeign, identity.String()[:16], func(o *Options) { o.Identity[31]++ })
	if err := Create(dir, opts); !errors.Is(err, ErrExists) {
		t.Errorf("Create: %v", err)
	}
	if err := d.Append(new(Group)); !errors.Is(err, ErrClosed) {
		t.Errorf("Append after Close: %v", err)
	}
	must(t, mustOpen(t, dir, opts).Close())
}

func TestBadGroupIsRefused(t *testing.T) {
	w := newWorkload(1, 100)
	w.build()
	marks := Marks{Floors: [message.LaneBatch]uint64{1}}
	for name, g := range map[string]*Group{
		"gap in the chain": {Marks: marks, Blocks: []*chain.Block{w.build()}},
		"falling floor":    {},
		"unknown lane":     {Marks: marks, Votes: []message.Message{{Slot: message.Slot{Lane: 200}}}},
	} {
		opts := options(simdisk.New(1))
		opts.Marks = marks
		d := mustOpen(t, testDir, opts)
		if d.Append(g) == nil {
			t.Errorf("%s: accepted", name)
		}
		must(t, d.Close())
		mustHold(t, mustOpen(t, testDir, opts), model{marks: marks})
	}
}

func TestHeightsOutsideTheChain(t *testing.T) {
	d := mustOpen(t, testDir, options(simdisk.New(1)))
	model{}.fill(t, d, newWorkload(1, 100), 20)
	for _, height := range []uint64{0, d.Height() + 1, math.MaxUint64} {
		_, errBlock := d.Block(height)
		_, _, errSummary := d.Summary(height)
		_, errHashes := d.Hashes(height-1, 2)
		_, errCount := d.Hashes(1, -1)
		for _, err := range []error{errBlock, errSummary, errHashes, errCount} {
			if !errors.Is(err, ErrNoBlock) {
				t.Errorf("height %d: %v", height, err)
			}
		}
	}
}

func TestPayloadIsWrittenOnce(t *testing.T) {
	const size = 100_000
	disk, w := simdisk.New(1), newWorkload(1, size)
	opts := options(disk)
	opts.SegmentSize = 1 << 20
	d := mustOpen(t, testDir, opts)
	must(t, d.rotateJournal()) // both journal files have their size now
	start := disk.Stats().Written

	own, early, late := w.propose(1), w.propose(2), w.propose(3)
	proposal := own
	proposal.Kind = message.Init
	groups := []*Group{{Votes: []message.Message{proposal, early}}, {Votes: []message.Message{own}}, {Blocks: []*chain.Block{w.build()}}, {Votes: []message.Message{late}}}
	var m model
	for _, g := range groups {
		must(t, d.Append(g))
		if m = m.with(g); len(g.Blocks) > 0 {
			continue // a node echoes a committed batch only if it was about to
		}
		disk.Crash()
		d = mustOpen(t, testDir, opts)
		mustHold(t, d, m)
	}
	if written := disk.Stats().Written - start; written >= 4*size {
		t.Errorf("%d bytes were written for 3 payloads of %d", written, size)
	}
	for _, v := range m.votes {
		copies := 0
		for _, content := range imageOf(disk) {
			copies += bytes.Count(content, v.Payload)
		}
		if copies != 1 {
			t.Errorf("member %d's payload is on disk %d times", v.Index, copies)
		}
	}
}

func TestSyncsPerGroup(t *testing.T) {
	disk, w := simdisk.New(1), newWorkload(1, maxCarried)
	d := mustOpen(t, testDir, Options{Create: true, FS: disk})
	must(t, d.Append(&Group{Votes: []message.Message{w.propose(0)}})) // creates the block log
	costs := func(want int, what string, g *Group) {
		t.Helper()
		before := disk.Stats().Syncs
		must(t, d.Append(g))
		if got := disk.Stats().Syncs - before; got != want {
			t.Errorf("%s costs %d syncs, want %d", what, got, want)
		}
	}
	costs(0, "nothing", new(Group))
	costs(2, "a large payload", &Group{Votes: []message.Message{w.propose(1)}})
	w.sizes = []int{256}
	costs(1, "a small payload", &Group{Votes: []message.Message{w.propose(2)}})
	costs(1, "a block", &Group{Blocks: []*chain.Block{w.build()}})
}

func TestOldVoteDoesNotPinTheJournal(t *testing.T) {
	disk, w := simdisk.New(1), newWorkload(1, 100)
	d := mustOpen(t, testDir, options(disk))
	value := []byte("never retired")
	g := &Group{Votes: []message.Message{{Kind: message.Init, Slot: message.Slot{Lane: message.LaneQuorum}, Digest: instance.Sum(value), Payload: value}}}
	must(t, d.Append(g))
	m := model{}.with(g).fill(t, d, w, 3000)
	journalSize := 0
	for name, content := range imageOf(disk) {
		if name == spareName || generationOf(name) > 0 {
			journalSize += len(content)
		}
	}
	if d.generation < 10 || journalSize > 3*options(nil).SegmentSize {
		t.Errorf("after %d segments the journal has %d bytes", d.generation, journalSize)
	}
	if held := len(d.payloads) + len(d.state.live) + len(d.state.recent); held > 200 {
		t.Errorf("the store holds %d payloads, votes and index entries in memory", held)
	}
	disk.Crash()
	mustHold(t, mustOpen(t, testDir, options(disk)), m)
}

// growChain appends blocks with a batch from each member, a few to a group.
func growChain(t testing.TB, d *Disk, w *workload, height uint64) {
	t.Helper()
	for d.Height() < height {
		g := new(Group)
		for range min(height-d.Height(), 50) {
			for member := range members {
				w.propose(member)
			}
			g.Blocks = append(g.Blocks, w.build())
		}
		g.Marks = w.marks
		must(t, d.Append(g))
	}
}

func TestStartUpDoesNotReadTheChain(t *testing.T) {
	disk, w := simdisk.New(1), newWorkload(1, 10_000)
	opts := Options{Create: true, FS: disk, SegmentSize: 1 << 20}
	readAtStart := func(height uint64) int64 {
		growChain(t, mustOpen(t, testDir, opts), w, height)
		disk.Kill()
		before := disk.Stats().Read
		must(t, mustOpen(t, testDir, opts).Close())
		return disk.Stats().Read - before
	}
	if short, long := readAtStart(100), readAtStart(1000); long > short*11/10 {
		t.Errorf("start-up reads %d bytes, and %d with ten times the chain", short, long)
	}
}

func TestReadersBesideAWriter(t *testing.T) {
	dir, w := t.TempDir(), newWorkload(1, 300, 300, 9000)
	opts := options(nil)
	opts.SegmentSize = 8 << 10 // so that segments change under the reader
	d := mustOpen(t, dir, opts)
	outside, err := OpenReader(dir)
	must(t, err)
	if outside.Identity() != identity || outside.Self() != opts.Self {
		t.Fatalf("the reader sees member %d of %v", outside.Self(), outside.Identity())
	}

	height := uint64(brief(200, 50))
	follow := func(r Reader, refresh func() error) {
		for next, parent := uint64(1), identity; next <= height && t.Context().Err() == nil; {
			if err := refresh(); err != nil {
				t.Error(err)
				return
			}
			for ; next <= r.Height(); next++ {
				b, err := r.Block(next)
				if err == nil {
					err = b.Verify(parent)
				}
				if err != nil {
					t.Error(err)
					return
				}
				parent = b.Hash
			}
		}
	}
	var readers sync.WaitGroup
	t.Cleanup(readers.Wait)
	readers.Go(func() { follow(outside, outside.Refresh) })
	readers.Go(func() { follow(d, d.Check) })
	for d.Height() < height {
		must(t, d.Append(w.next()))
	}
	readers.Wait()
	must(t, d.Close())
}

func TestPayloadsThatNeverCommitStopAddingToTheBlockLog(t *testing.T) {
	disk, w := simdisk.New(1), newWorkload(1, 1<<20)
	opts := options(disk)
	opts.SegmentSize = 4 << 20
	d := mustOpen(t, testDir, opts)
	for i := range uint64(2 * maxUnused >> 20) {
		junk := w.propose(2)
		junk.Slot.Number, w.batches[2] = i, nil
		must(t, d.Append(&Group{Votes: []message.Message{junk}, Marks: Marks{Streams: []uint64{0, 0, i}}}))
		if i%8 == 0 {
			must(t, d.Close())
			d = mustOpen(t, testDir, opts)
		}
	}
	junk := d.state.end()
	if junk > maxUnused+2<<20 {
		t.Errorf("the block log has %d bytes and no block", junk)
	}
	echo := w.propose(1)
	must(t, d.Append(&Group{Votes: []message.Message{echo}, Blocks: []*chain.Block{w.build()}, Marks: d.state.marks}))
	if added := d.state.end() - junk; added > 3<<19 || entry(d.state.unused, 1) != 0 {
		t.Errorf("another member's batch of 1 MiB has added %d bytes, of which %d count as unused", added, entry(d.state.unused, 1))
	}
}
