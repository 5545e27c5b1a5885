package store

import (
	"errors"
	"maps"
	"reflect"
	"slices"
	"testing"
)

// fixChecksums gives records the right checksums, as far as their lengths allow, so that
// the fuzzer gets at what lies behind them.
func fixChecksums(s salt, b []byte, offset int64) {
	for offset+frameSize <= int64(len(b)) && b[offset] != 0 {
		record := b[offset:]
		size := int64(le.Uint32(record[4:]))
		if size <= int64(len(record)-frameSize) {
			le.PutUint32(record[8:], checksum(record[frameSize:][:size]))
		}
		le.PutUint32(record[12:], s.sum(offset, record[:12]))
		offset += frameSize + size
	}
}

// exercise reads a folder in every way. It may be refused, but only for a stated
// reason, and what opens once must open again with the same content.
func exercise(t *testing.T, im image) {
	stated := func(err error) bool {
		if err != nil && !slices.ContainsFunc([]error{ErrDamaged, ErrNewerFormat, ErrForeign}, func(e error) bool { return errors.Is(err, e) }) {
			t.Fatalf("unexpected kind of error: %v", err)
		}
		return err != nil
	}
	disk := im.disk(1)
	if c, err := (&folder{fs: disk, dir: testDir}).load(); err == nil && (c.synced > 1<<20 || c.indexed > 1<<20) {
		t.Skip("it would take long to go through a lost block log of this length")
	}
	if r, err := openReader(disk, testDir); !stated(err) {
		stated(r.Check())
		for i := range min(r.Height(), 100) {
			if b, err := r.Block(i + 1); !stated(err) && b.Height != i+1 {
				t.Fatalf("block %d is returned for height %d", b.Height, i+1)
			}
			_, err := r.Hashes(i+1, 1)
			stated(err)
		}
	}
	first, err := Open(testDir, options(disk))
	if stated(err) {
		return
	}
	disk.Crash()
	second, err := Open(testDir, options(disk))
	if stated(err) {
		return // entries that only the journal held may fail the index's checks
	}
	votes, marks := first.Recovered()
	kept := model{}.with(&Group{Votes: votes, Marks: marks}).votes
	votesAgain, marksAgain := second.Recovered()
	keptAgain := model{}.with(&Group{Votes: votesAgain, Marks: marks}).votes
	if first.Height() != second.Height() || !reflect.DeepEqual(marks, marksAgain) || !reflect.DeepEqual(kept, keptAgain) {
		t.Fatal("the store differs when it is opened again")
	}
}

func FuzzJournal(f *testing.F) {
	s := newSample(f)
	f.Add(s.image[s.journal], false)
	f.Add(s.image[s.journal][:s.lastCommit], true)
	f.Add(s.image[s.journal][:headerSize+frameSize], true)
	f.Fuzz(func(t *testing.T, segment []byte, fixed bool) {
		segment = slices.Clone(segment)
		if fixed && len(segment) >= headerSize {
			le.PutUint32(segment[headerSize-4:], checksum(segment[:headerSize-4]))
			fixChecksums(salt(le.Uint32(segment[64:])), segment, headerSize)
		}
		im := maps.Clone(s.image)
		im[s.journal] = segment
		exercise(t, im)
	})
}

func FuzzBlockLog(f *testing.F) {
	s := newSample(f)
	f.Add(s.image[blocksName(0)], s.image[indexName][:s.indexed*indexEntrySize], false)
	f.Add(s.image[blocksName(0)], []byte{}, true)
	owner := label{identity: identity, self: options(nil).Self}
	f.Fuzz(func(t *testing.T, segment, index []byte, fixed bool) {
		segment, index = slices.Clone(segment), slices.Clone(index)
		if fixed {
			fixChecksums(owner.salt(), segment, 0)
			for offset := 0; offset+indexEntrySize <= len(index); offset += indexEntrySize {
				le.PutUint32(index[offset+44:], owner.salt().sum(int64(offset), index[offset:][:44]))
			}
		}
		im := maps.Clone(s.image)
		im[blocksName(0)], im[indexName] = segment, index
		exercise(t, im)
	})
}
