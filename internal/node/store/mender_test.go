package store

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

func newMender(d *Disk) *Mender {
	return NewMender(context.Background(), d, rules, func(uint64) {})
}

// repair examines some heights, and gives the mender the copies that it wants, in any order.
func (m model) repair(d *Disk, rng *rand.Rand, heights ...uint64) (fetched int, err error) {
	mender := newMender(d)
	for _, height := range heights {
		if _, err := mender.Examine(height); err != nil {
			return 0, err
		}
	}
	for ; len(mender.damaged) > 0; fetched++ {
		wanted := slices.DeleteFunc(mender.Damaged(), func(d Damage) bool { return !d.isWanted() })
		if len(wanted) == 0 || fetched > len(m.blocks) {
			return 0, errors.New("the repair is stuck")
		}
		b := *m.blocks[wanted[rng.IntN(len(wanted))].Height-1]
		b.Summary = nil
		if err := mender.Mend(&b); err != nil {
			return 0, err
		}
	}
	return fetched, nil
}

func (m model) heights() (heights []uint64) {
	for _, b := range m.blocks {
		heights = append(heights, b.Height)
	}
	return heights
}

// mustKeepVotes allows a vote to have lost its payload, and nothing else.
func (m model) mustKeepVotes(t *testing.T, d *Disk) {
	t.Helper()
	votes, _ := d.Recovered()
	if len(votes) != len(m.votes) {
		t.Fatalf("%d of %d votes are left", len(votes), len(m.votes))
	}
	for i, v := range votes {
		if want := m.votes[i]; v.Kind != want.Kind || v.Slot != want.Slot || v.Digest != want.Digest || v.Payload != nil && !bytes.Equal(v.Payload, want.Payload) {
			t.Fatalf("the vote %+v has become %+v", want, v)
		}
	}
}

func TestDamageAtEveryByteOfTheBlockLog(t *testing.T) {
	s, rng := newSample(t), rand.New(rand.NewPCG(1, 0))
	f := folder{label: label{segmentSize: 4096}}
	for position := range s.synced {
		segment, offset := position/f.segmentSize, position%f.segmentSize
		d := mustOpen(t, testDir, options(s.flip(blocksName(segment), offset).disk(1)))
		s.mustKeepVotes(t, d)
		if err := d.Check(); err != nil { // or else it is in a batch that no block holds
			file, at := wantDamage(t, err, blocksPrefix, "repairs block")
			// The report names the start of the record, which may be in the file before.
			if strings.HasSuffix(file, blocksName(segment-1)) {
				offset += f.segmentSize
			}
			if at > offset || at < offset-1024 {
				t.Fatalf("damage at %d is reported in %s at %d", position, file, at)
			}
			if fetched, err := s.repair(d, rng, DamagedHeight(err)); fetched != 1 {
				t.Fatalf("damage at %d takes %d blocks: %v", position, fetched, err)
			}
		}
		must(t, s.checkBlocks(d))
	}
}

// ravage damages a few stretches of the block log, the index and the patches, in any way.
func ravage(disk *simdisk.Disk, rng *rand.Rand) {
	for _, dir := range []string{testDir, filepath.Join(testDir, patchesName)} {
		files, _ := disk.List(dir)
		for _, name := range slices.Sorted(maps.Keys(files)) {
			if generationOf(name) != 0 || name == spareName || files[name] == 0 || rng.IntN(3) == 0 {
				continue
			}
			path, offset := filepath.Join(dir, name), rng.IntN(int(files[name]))>>rng.IntN(8)
			switch size := 1 + rng.IntN(int(files[name])-offset); rng.IntN(3) {
			case 0:
				disk.Rot(path, func(file []byte) { file[offset] ^= 1 })
			case 1:
				disk.Rot(path, func(file []byte) { clear(file[offset:][:size]) })
			default:
				disk.Spoil(path, offset, size)
			}
		}
	}
}

func TestAnyDamageIsRepairedThroughCrashes(t *testing.T) {
	for seed := range uint64(100) {
		disk, w, rng := simdisk.New(seed), newWorkload(seed, 20, 300, 3000), rand.New(rand.NewPCG(seed, 2))
		w.changeEvery = int(seed%2) * 5
		var m model
		d := mustOpen(t, testDir, options(disk))
		for range 3 {
			m = m.fill(t, d, w, 30)
			ravage(disk, rng)
			if rng.IntN(2) == 0 {
				m = m.fill(t, d, w, 10)
			}
			for steps := 0; ; steps += 1 + rng.IntN(20) {
				disk.FailAfter(steps)
				_, err := m.repair(d, rng, m.heights()...)
				if err == nil {
					break
				} else if !errors.Is(err, simdisk.ErrIO) {
					t.Fatalf("seed %d: %v", seed, err)
				}
				disk.Crash()
				d = mustOpen(t, testDir, options(disk))
				m.mustKeepVotes(t, d)
			}
			disk.Crash()
			r, err := openReader(disk, testDir)
			must(t, err)
			if err := errors.Join(r.Check(), m.checkBlocks(r)); err != nil {
				t.Fatalf("seed %d: %v", seed, err)
			}
			d = mustOpen(t, testDir, options(disk))
		}
	}
}

func TestFilesThatAreShortOrMissingAreRepaired(t *testing.T) {
	for seed := range uint64(30) {
		disk, w, rng := simdisk.New(seed), newWorkload(seed, 20, 300, 3000), rand.New(rand.NewPCG(seed, 3))
		w.changeEvery = int(seed%2) * 5
		m := model{}.fill(t, mustOpen(t, testDir, options(disk)), w, 60)
		im := imageOf(disk)
		for _, name := range slices.Sorted(maps.Keys(im)) {
			switch harm := rng.IntN(3); {
			case generationOf(name) > 0 || harm == 0:
			case harm == 1:
				delete(im, name)
			default:
				im[name] = im[name][:rng.IntN(len(im[name])+1)]
			}
		}
		disk = im.disk(^seed) // for other salts
		d := mustOpen(t, testDir, options(disk))
		m.mustKeepVotes(t, d)
		m = m.fill(t, d, w, 10)
		_, err := m.repair(d, rng, m.heights()...)
		must(t, errors.Join(err, d.Close()))
		r, err := openReader(disk, testDir)
		must(t, err)
		if err := m.checkBlocks(r); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

// An old copy of a file may end in a write that was never committed, and whose place another has taken.
func TestAnotherBatchWithTheRightChecksumsIsDamage(t *testing.T) {
	withBatch := func(tx byte) (image, model) {
		disk, w := simdisk.New(1), newWorkload(1, 9000)
		w.random = rand.NewChaCha8([32]byte{tx})
		g := &Group{Votes: []message.Message{w.propose(0)}, Blocks: []*chain.Block{w.build()}}
		must(t, mustOpen(t, testDir, options(disk)).Append(g))
		return imageOf(disk), model{}.with(g)
	}
	old, unfinished := withBatch(1)
	im, m := withBatch(2)
	copy(im[blocksName(0)], old[blocksName(0)][:frameSize+len(unfinished.votes[0].Payload)])
	d := mustOpen(t, testDir, options(im.disk(1)))
	_, err := d.Block(1)
	wantDamage(t, err, blocksName(0), "repairs block 1")
	m.mustKeepVotes(t, d)
	_, err = m.repair(d, rand.New(rand.NewPCG(1, 0)), 1)
	must(t, errors.Join(err, m.checkBlocks(d)))
}

// Each hash then comes from the block's child, and each summary from its parent.
func TestChainIsRepairedFromTheJournalAlone(t *testing.T) {
	disk := simdisk.New(1)
	d := mustOpen(t, testDir, options(disk))
	m := model{}.fill(t, d, newWorkload(1, 100), 200)
	must(t, d.Close())
	im := imageOf(disk)
	for name := range im {
		if generationOf(name) == 0 {
			clear(im[name])
		}
	}
	d = mustOpen(t, testDir, options(im.disk(1)))
	fetched, err := m.repair(d, rand.New(rand.NewPCG(1, 0)), 1)
	if must(t, errors.Join(err, m.checkBlocks(d))); fetched != len(m.blocks) {
		t.Errorf("%d copies for %d blocks", fetched, len(m.blocks))
	}
}

func TestIndexIsRebuiltWhileTheStoreIsOpen(t *testing.T) {
	disk := simdisk.New(1)
	d := mustOpen(t, testDir, options(disk))
	m := model{}.fill(t, d, newWorkload(1, 100), 500)
	disk.Spoil(filepath.Join(testDir, indexName), 0, 1)
	_, err := d.Hashes(1, 2)
	wantDamage(t, err, indexName, "rebuilds")
	if fetched, err := m.repair(d, nil, DamagedHeight(err)); err != nil || fetched > 0 {
		t.Fatalf("%d blocks were fetched: %v", fetched, err)
	}
	must(t, m.checkBlocks(d))
}

func TestOnlyTheWantedCopyIsStored(t *testing.T) {
	s := newSample(t)
	clear(s.image[blocksName(0)])
	d := mustOpen(t, testDir, options(s.disk(1)))
	mender, other := newMender(d), newWorkload(9, 100)
	other.propose(0)
	_, err := mender.Examine(1)
	must(t, errors.Join(err, mender.Mend(other.build())))
	_, err = d.Block(1)
	wantDamage(t, err, blocksName(0), "cluster restore")
}

func TestUnreadableJournalIsRefused(t *testing.T) {
	s := newSample(t)
	disk := s.disk(1)
	disk.Spoil(filepath.Join(testDir, s.journal), int(s.lastCommit), 1)
	_, err := Open(testDir, options(disk))
	wantDamage(t, err, s.journal, rejoin)
}

func TestKnownDamageIsBounded(t *testing.T) {
	disk := simdisk.New(1)
	opts := Options{Identity: identity, Create: true, FS: disk}
	d := mustOpen(t, testDir, opts)
	growChain(t, d, newWorkload(1, 1), MaxDamaged+100)
	disk.Rot(filepath.Join(testDir, blocksName(0)), func(file []byte) { clear(file) })
	mender := newMender(d)
	for _, height := range []uint64{1, MaxDamaged + 50} {
		_, err := mender.Examine(height)
		if _, isKnown := mender.damaged[height]; err != nil || !isKnown || len(mender.damaged) != MaxDamaged {
			t.Fatalf("after height %d, %d are known: %v", height, len(mender.damaged), err)
		}
	}
}

// A node that stands by asks about its last block whenever the list changes, and the scrub comes by anywhere.
func TestRunThatIsLongerThanTheListIsRepairedInLinearTime(t *testing.T) {
	const height, listed = 300, 20
	whole := simdisk.New(1)
	w, m := newWorkload(1, 1), model{}
	for d := mustOpen(t, testDir, options(whole)); d.Height() < height; {
		m = m.fill(t, d, w, 1)
	}
	for _, lost := range []string{blocksPrefix, ""} { // the second takes the index too
		im, rng := imageOf(whole), rand.New(rand.NewPCG(1, 0))
		for name := range im {
			if generationOf(name) == 0 && strings.HasPrefix(name, lost) {
				clear(im[name])
			}
		}
		disk := im.disk(1)
		d := mustOpen(t, testDir, options(disk))
		mender := newMender(d)
		mender.limit = listed
		for copies := 0; copies == 0 || len(mender.damaged) > 0; copies++ {
			for _, suspect := range []uint64{d.state.indexed, 1 + rng.Uint64N(height)} {
				_, err := mender.Examine(suspect)
				must(t, err)
			}
			damaged := mender.Damaged()
			i := slices.IndexFunc(damaged, Damage.isWanted)
			if i < 0 || len(damaged) > listed || copies > height {
				t.Fatalf("after %d copies: %v", copies, damaged)
			}
			must(t, mender.Mend(m.blocks[damaged[i].Height-1]))
		}
		if read := disk.Stats().Read; read > 6000*height {
			t.Errorf("%d bytes were read for each block", read/height)
		}
		must(t, m.checkBlocks(d))
	}
}
