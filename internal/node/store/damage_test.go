package store

import (
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dbft/dbft/internal/lab/simdisk"
)

// sample is a folder that was in use when the power went.
type sample struct {
	image
	model
	journal    string
	lastCommit int64 // its offset
	synced     int64
	indexed    uint64
}

func newSample(t testing.TB) sample {
	disk, w := simdisk.New(1), newWorkload(3, 20, 300)
	opts := options(disk)
	opts.SegmentSize = 4096
	d := mustOpen(t, testDir, opts)
	var s sample
	for d.state.synced <= 4096 || d.journal.out.end() < 2048 {
		s.model = s.fill(t, d, w, 1)
	}
	s.lastCommit = d.journal.out.end()
	s.model = s.fill(t, d, w, 1)
	s.image, s.journal, s.synced, s.indexed = imageOf(disk), journalName(d.generation), d.state.synced, d.state.indexed
	return s
}

func (im image) flip(name string, offset int64) image {
	im = maps.Clone(im)
	im[name] = slices.Clone(im[name])
	im[name][offset] ^= 1 << (offset % 8)
	return im
}

// refused expects Open to fail without changing the folder.
func refused(t *testing.T, im image) error {
	t.Helper()
	disk := im.disk(1)
	_, err := Open(testDir, options(disk))
	if err == nil || disk.Stats().Changes > 0 {
		t.Fatalf("Open returns %v after %d changes", err, disk.Stats().Changes)
	}
	return err
}

// wantDamage returns the file and the offset that the error names.
func wantDamage(t *testing.T, err error, name, mend string) (string, int64) {
	t.Helper()
	damage, ok := errors.AsType[*DamageError](err)
	if !ok || !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), filepath.Join(testDir, name)) ||
		!strings.Contains(err.Error(), "offset") || !strings.Contains(err.Error(), mend) {
		t.Fatalf("got %v, want damage to %s that is mended by %q", err, name, mend)
	}
	return damage.File, damage.Offset
}

const rejoin = "cluster node --rejoin"

func TestDamageAtEveryByteOfTheJournal(t *testing.T) {
	s := newSample(t)
	for offset := range s.lastCommit {
		err := refused(t, s.flip(s.journal, offset))
		if offset >= 8 && offset < 12 && errors.Is(err, ErrNewerFormat) {
			continue
		}
		if _, at := wantDamage(t, err, s.journal, rejoin); at > offset || at < offset-2048 {
			t.Fatalf("damage at %d is reported at %d", offset, at)
		}
	}
}

func TestZeroedStretchOfTheJournalIsNoTail(t *testing.T) {
	s := newSample(t)
	clear(s.image[s.journal][1024:s.lastCommit])
	wantDamage(t, refused(t, s.image), s.journal, rejoin)
}

func TestLastVoteIsGuardedAfterClose(t *testing.T) {
	disk, w := simdisk.New(1), newWorkload(1, 100)
	d := mustOpen(t, testDir, options(disk))
	model{}.fill(t, d, w, 5)
	must(t, d.Close())
	name, im := journalName(d.generation), imageOf(disk)
	last := headerSize + frameSize + int64(le.Uint32(im[name][headerSize+4:])) - 1
	wantDamage(t, refused(t, im.flip(name, last)), name, rejoin)
}

func TestFolderWithoutItsJournalIsRefused(t *testing.T) {
	s := newSample(t)
	s.image[s.journal] = nil
	wantDamage(t, refused(t, s.image), journalPrefix, rejoin)
	delete(s.image, s.journal)
	wantDamage(t, refused(t, s.image), journalPrefix, rejoin)

	disk := simdisk.New(1)
	mustOpen(t, testDir, options(disk))
	withoutBlocks := imageOf(disk)
	delete(withoutBlocks, journalName(1))
	wantDamage(t, refused(t, withoutBlocks), journalPrefix, rejoin)
}

func TestIndexIsRebuilt(t *testing.T) {
	s := newSample(t)
	missing, short := maps.Clone(s.image), maps.Clone(s.image)
	delete(missing, indexName)
	short[indexName] = short[indexName][:indexEntrySize]
	images := []image{missing, short}
	for offset := int64(0); offset < int64(s.indexed)*indexEntrySize; offset += 7 {
		images = append(images, s.flip(indexName, offset))
	}
	for seed, im := range images {
		disk := im.disk(uint64(seed))
		r, err := openReader(disk, testDir)
		must(t, err)
		wantDamage(t, r.Check(), indexName, "rebuilds")
		mustHold(t, openDying(t, disk, options(disk)), s.model)
	}
}

func TestNewerFormatIsRefusedByName(t *testing.T) {
	s := newSample(t)
	journal := s.image[s.journal]
	record, journalSalt := journal[s.lastCommit:], salt(le.Uint32(journal[64:]))
	for _, change := range []struct {
		want string
		do   func()
	}{
		{"format 2.5", func() { record[2] = 5; le.PutUint32(record[12:], journalSalt.sum(s.lastCommit, record[:12])) }},
		{"format 3.0", func() { journal[8] = 3 }},
	} {
		change.do()
		_, errReader := openReader(s.disk(1), testDir)
		for _, err := range []error{refused(t, s.image), errReader} {
			if !errors.Is(err, ErrNewerFormat) || !strings.Contains(err.Error(), change.want) || !strings.Contains(err.Error(), s.journal) {
				t.Errorf("got %v, want %s", err, change.want)
			}
		}
	}
}
