package store

import (
	"bytes"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// pruning is a store that gets blocks, each echoed a group ahead, and the model of it.
type pruning struct {
	model
	t    *testing.T
	disk *simdisk.Disk
	opts Options
	d    *Disk
	w    *workload
}

func newPruning(t *testing.T, segmentSize, txSize int) *pruning {
	p := &pruning{t: t, disk: simdisk.New(1), w: newWorkload(1, txSize)}
	p.opts = options(p.disk)
	p.opts.SegmentSize = segmentSize
	p.d = mustOpen(t, testDir, p.opts)
	return p
}

func (p *pruning) append(g *Group) {
	p.t.Helper()
	g.Marks = p.w.marks
	must(p.t, p.d.Append(g))
	p.model = p.with(g)
}

func (p *pruning) grow(blocks int, r Retention) {
	p.t.Helper()
	for range blocks {
		p.append(&Group{Votes: []message.Message{p.w.propose(0)}, Retention: r})
		p.append(&Group{Blocks: []*chain.Block{p.w.build()}, Retention: r})
	}
}

func (p *pruning) takeSnapshot() uint64 {
	must(p.t, p.d.shelf.Take(p.w.chain.Snapshot(), nil))
	return p.w.chain.Height()
}

func (p *pruning) crash() {
	p.t.Helper()
	p.disk.Crash()
	p.d = mustOpen(p.t, testDir, p.opts)
	mustHold(p.t, p.d, p.model)
}

func (p *pruning) keptBytes() (size uint64) {
	for _, b := range p.blocks[p.d.First()-1:] {
		size += uint64(len(b.Batches[0].Payload))
	}
	return size
}

// used leaves out the journal, whose size does not depend on the retention.
func (p *pruning) used() (size int64) {
	for name, length := range filesIn(p.t, p.disk, testDir) {
		if generationOf(name) == 0 && name != spareName {
			size += length
		}
	}
	return size
}

func anyHeight(bytes uint64) Retention { return Retention{UpTo: math.MaxUint64, Bytes: bytes} }

// The sizes are a 128th of those of a node that retains 128 MiB.
func TestFolderStaysWithinItsBoundAlsoWithAPinAndALiar(t *testing.T) {
	const retain = 1 << 20
	p := newPruning(t, 2<<20, 8000)
	junk := p.w.propose(3)
	p.w.batches[3] = nil
	p.append(&Group{Votes: []message.Message{junk}})
	for i := range 700 {
		r := Retention{UpTo: p.d.Height() / 32 * 32, Bytes: retain, PinnedBytes: retain * 3 / 2}
		wanted := r.Bytes
		if i >= 400 {
			r.Pinned = 350
		}
		if i >= 550 {
			wanted = r.PinnedBytes
		}
		p.grow(1, r)
		if used, kept := p.used(), p.keptBytes(); used > retain*7/4 || p.d.First() > 1 && kept < wanted*9/10 || i == 399 && used > retain*4/3 {
			t.Fatalf("at height %d the folder has %d bytes beside its journal, and %d of transactions", p.d.Height(), used, kept)
		}
	}
	p.crash() // the liar's batch is still there
}

func TestIndexDoesNotGrowForEver(t *testing.T) {
	p := newPruning(t, 16<<10, 1)
	for range 20 {
		g := &Group{Retention: anyHeight(10_000)}
		for range 100 {
			g.Blocks = append(g.Blocks, p.w.build())
		}
		p.append(g)
	}
	if used := p.disk.Used(); used > 100_000 {
		t.Errorf("%d bytes in %v", used, filesIn(t, p.disk, testDir))
	}
	p.crash()
}

func TestBatchThatCommitsLateIsKeptWithItsBlock(t *testing.T) {
	for _, delay := range []int{1, 3, 30, 100} {
		for _, early := range []Retention{{}, anyHeight(100_000)} {
			p := newPruning(t, 64<<10, 3000)
			p.append(&Group{Votes: []message.Message{p.w.propose(3)}})
			late := p.w.batches[3]
			p.w.batches[3] = nil
			p.grow(delay, early)
			p.crash()
			p.w.batches[3] = late
			p.grow(1, early)
			for height := p.d.Height(); p.d.First() <= height; p.grow(1, anyHeight(100_000)) {
				must(t, p.d.Check())
			}
			p.crash()
		}
	}
}

func TestJunkIsForgivenOnceItIsPruned(t *testing.T) {
	p := newPruning(t, 16<<10, 3000)
	p.grow(20, anyHeight(20_000))
	p.d.state.unused = []uint64{maxUnused}
	p.grow(20, anyHeight(20_000))
	if unused := entry(p.d.state.unused, 0); unused > 0 {
		t.Errorf("%d bytes count as unused", unused)
	}
}

func TestLargeFileShrinksWhileTheChainIsIdle(t *testing.T) {
	const retain = 200_000
	p := newPruning(t, 4<<20, 8000)
	p.grow(100, Retention{})
	p.crash()
	p.disk.SetCapacity(p.disk.Used() + 16<<10)
	p.append(&Group{Retention: anyHeight(retain)})
	if used := p.used(); used > retain*5/4 || p.keptBytes() < retain*9/10 {
		t.Errorf("%d bytes are left, and %d of transactions", used, p.keptBytes())
	}
	p.grow(3, anyHeight(retain))
	p.crash()
}

func TestStoreWhoseDiskIsFullStartsAndPrunes(t *testing.T) {
	for _, txSize := range []int{100, 9000} {
		p := newPruning(t, 64<<10, txSize)
		p.grow(200_000/(txSize+300), Retention{})
		r := Retention{UpTo: p.takeSnapshot(), Bytes: 20_000}
		p.crash()
		p.disk.SetCapacity(p.disk.Used())
		g := p.w.next()
		for ; p.d.Append(g) == nil; g = p.w.next() {
			p.model = p.with(g)
		}
		p.disk.Kill()
		p.disk.SetCapacity(p.disk.Used())
		p.d = mustOpen(t, testDir, p.opts)
		if mustHold(t, p.d, p.model, p.with(g)) == 1 {
			p.model, g = p.with(g), p.w.next()
		}
		g.Retention = r
		p.append(g)
		p.grow(5, r)
		p.crash()
	}
}

func TestPrunedFolderIsRepaired(t *testing.T) {
	for seed := range uint64(brief(30, 5)) {
		p, rng := newPruning(t, 16<<10, 1000), rand.New(rand.NewPCG(seed, 4))
		p.grow(20+int(seed), Retention{})
		r := Retention{UpTo: p.takeSnapshot(), Bytes: 20_000}
		p.grow(8, r)
		ravage(p.disk, rng)
		if seed%2 == 0 {
			must(t, p.d.folder.remove(indexFile(p.d.layout.indexFrom)))
		}
		if _, err := p.repair(p.d, rng, p.heights()...); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		must(t, p.d.Check())
		state, err := StateAt(p.d, p.w.chain.Rules, identity, p.d.Height())
		if must(t, err); p.d.First() == 1 || !bytes.Equal(state.Snapshot().Encode(), p.w.chain.Snapshot().Encode()) {
			t.Fatalf("seed %d: the state differs, or nothing was pruned", seed)
		}
		p.grow(30, anyHeight(20_000))
		if patches := filesIn(t, p.disk, filepath.Join(testDir, patchesName)); len(patches) > 0 {
			t.Fatalf("seed %d: the patches %v are left", seed, patches)
		}
	}
}

func TestMenderForgetsWhatIsPruned(t *testing.T) {
	p := newPruning(t, 16<<10, 9000)
	p.grow(5, Retention{})
	p.disk.Rot(filepath.Join(testDir, blocksName(0)), func(file []byte) { clear(file[:2000]) })
	mender := newMender(p.d)
	if _, err := mender.Examine(1); err != nil || len(mender.Damaged()) == 0 {
		t.Fatalf("no damage is found: %v", err)
	}
	p.grow(30, anyHeight(10_000))
	_, err := mender.Examine(1)
	if must(t, errors.Join(err, mender.Mend(p.blocks[0]))); len(mender.Damaged()) > 0 {
		t.Errorf("it still wants %v", mender.Damaged())
	}
}

func sweepBeside(t testing.TB, d *Disk) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var sweeper sync.WaitGroup
	due := d.SweepsDue()
	sweeper.Go(func() {
		for ctx.Err() == nil {
			select {
			case <-due:
			case <-ctx.Done():
			}
			if err := d.Sweep(ctx); err != nil {
				t.Error(err)
			}
		}
	})
	return func() { cancel(); sweeper.Wait() }
}

func TestReaderThatComesTooLateIsToldOfThePruning(t *testing.T) {
	p := newPruning(t, 1<<20, 9000)
	p.grow(50, Retention{})
	readers := make([]*DiskReader, 2)
	for i := range readers {
		var err error
		readers[i], err = openReader(p.disk, testDir)
		must(t, err)
	}
	p.append(&Group{Retention: anyHeight(50_000)})
	_, err := readers[0].Block(1)
	if pruned, ok := errors.AsType[*PrunedError](err); !ok || pruned.First != p.d.First() {
		t.Errorf("a pruned block gives %v", err)
	}
	_, err = readers[1].Block(50) // which has moved to another file
	must(t, err)
}

func TestReadersBesideAStoreThatPrunesMeetNoDamage(t *testing.T) {
	dir, w := t.TempDir(), newWorkload(1, 300, 9000)
	opts := options(nil)
	opts.SegmentSize = 1 << 20
	d := mustOpen(t, dir, opts)
	m := model{}.fill(t, d, w, 60)
	outside, err := OpenReader(dir)
	must(t, err)
	stopSweeps := sweepBeside(t, d)
	appended := make(chan struct{}, 2)
	var readers sync.WaitGroup
	for _, r := range []interface{ Check() error }{d, outside} {
		readers.Go(func() {
			for range appended {
				if err := r.Check(); err != nil {
					t.Error(err)
				}
			}
		})
	}
	w.retain, w.jumpEvery = 30_000, 100
	for range brief(200, 50) {
		m = m.fill(t, d, w, 1)
		appended <- struct{}{}
	}
	close(appended)
	readers.Wait()
	stopSweeps()
	must(t, errors.Join(d.Sweep(t.Context()), d.Close(), outside.Refresh(), m.checkBlocks(outside)))
	if outside.First() == 1 {
		t.Error("nothing was pruned")
	}
}

// The node may prune up to any snapshot that it finds at its start.
func TestSnapshotThatAKillLeftUnsyncedOutlastsAPowerFailure(t *testing.T) {
	for seed := range 64 {
		p := newPruning(t, 1<<20, 10)
		p.disk = simdisk.New(uint64(seed))
		p.opts.FS = p.disk
		p.d = mustOpen(t, testDir, p.opts)
		p.disk.FailAfter(seed % 8)
		_ = p.d.shelf.Take(p.w.chain.Snapshot(), nil) // the process dies in it
		p.disk.Kill()
		found := mustOpen(t, testDir, p.opts).shelf.List()
		if p.crash(); !slices.Equal(p.d.shelf.List(), found) {
			t.Fatalf("seed %d: %v is lost", seed, found)
		}
	}
}

func TestJumpIsRefusedUnlessItLeadsAhead(t *testing.T) {
	p := newPruning(t, 16<<10, 100)
	p.grow(2, Retention{})
	if p.d.Append(&Group{Jump: &Jump{Height: 2}, Marks: p.w.marks}) == nil {
		t.Error("it jumps to its own height")
	}
	p.crash()
}

func TestJumpOfAnEmptyStorePutsNothingAside(t *testing.T) {
	p := newPruning(t, 16<<10, 100)
	jump := p.w.jump()
	jump.KeepsOld = true
	p.append(&Group{Jump: jump})
	p.crash()
	if aside := filesIn(t, p.disk, filepath.Join(testDir, asidePrefix+"1")); len(aside) > 0 {
		t.Errorf("%v is put aside", aside)
	}
}
