package snapshot

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// With chunks of one page, a state of more than onePage bytes needs a second page of digests.
const chunk, onePage = vfs.PageSize, vfs.PageSize * vfs.PageSize / digestSize

var rules = chain.Rules{N: 1, Share: 100, KeyHorizon: 1, Pipeline: 1}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func logAt(height uint64) *chain.Snapshot {
	s := chain.NewState(rules, chain.Hash{})
	for s.Height() < height {
		s.Build([]*chain.Proposal{{}}, nil)
	}
	return s.Snapshot()
}

func drawState(t *rapid.T) []byte {
	size := rapid.OneOf(rapid.IntRange(0, 5*chunk), rapid.SampledFrom([]int{chunk, onePage, onePage + 1})).Draw(t, "size")
	return must(io.ReadAll(io.LimitReader(rand.NewChaCha8([32]byte{}), int64(size))))
}

func inWritesOf(size int, state []byte) Write {
	return func(w io.Writer) (err error) {
		for p := range slices.Chunk(state, size) {
			if _, err = w.Write(p); err != nil {
				break
			}
		}
		return err
	}
}

func holding(t rapid.TB, disk vfs.FS, state Write) *Shelf {
	s := Empty(disk, "shelf", chunk)
	if err := s.Take(logAt(3), state); err != nil {
		t.Fatal(err)
	}
	return s
}

func readApp(s *Shelf) ([]byte, error) {
	in, err := s.Read(3, App)
	if err != nil {
		return nil, err
	}
	state, _ := io.ReadAll(in)
	return state, in.Close()
}

func TestSameBytesMakeTheSameSnapshotOnAnyDisk(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		state, disk := drawState(t), simdisk.New(1)
		first := holding(t, vfs.NewScratch(), inWritesOf(1<<20, state))
		holding(t, disk, inWritesOf(rapid.IntRange(100, 3*chunk).Draw(t, "write"), state))
		disk.Crash()
		second := must(Open(disk, "shelf", chunk))
		if !slices.Equal(first.List(), second.List()) || !bytes.Equal(must(readApp(first)), state) || !bytes.Equal(must(readApp(second)), state) {
			t.Fatalf("%v and %v", first.List(), second.List())
		}
		if !bytes.Equal(must(second.LogState(rules, 3)).Encode(), logAt(3).Encode()) {
			t.Fatal("the log's state has changed")
		}
	})
}

func TestLargeScratchFileMovesToTheTemporaryFolder(t *testing.T) {
	scratch, state := vfs.NewScratch(), bytes.Repeat([]byte("0123456789"), 2<<20)
	if !bytes.Equal(must(readApp(holding(t, scratch, inWritesOf(1<<20, state)))), state) {
		t.Error("the state has changed")
	}
	if err := scratch.Close(); err != nil {
		t.Error(err)
	}
}

func TestFailedSnapshotLeavesNothing(t *testing.T) {
	disk, refusal := simdisk.New(1), errors.New("refused")
	s := Empty(disk, "shelf", chunk)
	err := s.Take(logAt(3), func(w io.Writer) error { return errors.Join(inWritesOf(chunk, make([]byte, 3*chunk))(w), refusal) })
	if !errors.Is(err, refusal) || len(s.List()) > 0 || len(must(disk.List("shelf"))) > 0 {
		t.Errorf("%v, and %v is left", err, must(disk.List("shelf")))
	}
}

func TestDownloadRefusesJunkAndGoesOnAfterPowerFailures(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		state, disk := drawState(t), simdisk.New(rapid.Uint64().Draw(t, "disk"))
		source := holding(t, vfs.NewScratch(), inWritesOf(chunk, state))
		offer := source.List()[0].Offer
		for stored := 0; ; disk.Crash() {
			s := must(Open(disk, "shelf", chunk))
			d := must(s.Begin(offer, App))
			if received, _ := d.Progress(); int(received) < stored || len(s.List()) > 0 || s.Unfinished() != 3 {
				t.Fatalf("%d of %d bytes are left, and the shelf has %v", received, stored, s.List())
			}
			for range rapid.IntRange(1, 80).Draw(t, "pieces") {
				if missing := slices.Collect(d.Missing(0)); len(missing) > 0 {
					fetch(t, source, s, d, rapid.SampledFrom(missing).Draw(t, "piece"))
				}
			}
			if d.IsDone() {
				if err := s.Finish(); err != nil || !bytes.Equal(must(readApp(s)), state) {
					t.Fatalf("the state has changed: %v", err)
				}
				return
			}
			if received, _ := d.Progress(); rapid.Bool().Draw(t, "synced") && s.download.Sync() == nil {
				stored = int(received)
			}
		}
	})
}

func fetch(t rapid.TB, source, s *Shelf, d *Download, number int) {
	data, digest, err := source.Piece(d.id, number)
	junk := append(slices.Clone(data[1:]), data[0]+1)
	if _, ok := d.Take(number, instance.Sum(junk), junk); ok || err != nil {
		t.Fatalf("junk passes for piece %d: %v", number, err)
	}
	if piece, _ := d.Take(number, digest, data); piece == nil || s.Put(piece) != nil {
		t.Fatalf("piece %d is not stored", number)
	}
}

func TestDamageReachesNeitherTheApplicationNorAPeer(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		state, disk := drawState(t), vfs.NewScratch()
		f := holding(t, disk, inWritesOf(chunk, state)).find(func(f *file) bool { return f.part == App })
		number := rapid.IntRange(0, f.pieces()-1).Draw(t, "piece")
		offset, size := f.place(number)
		offset += int64(rapid.IntRange(0, size-1).Draw(t, "byte"))
		var b [1]byte
		must(must(disk.OpenReader(f.path)).ReadAt(b[:], offset))
		must(must(disk.OpenWriter(f.path)).WriteAt([]byte{^b[0]}, offset))

		reader, server := must(Open(disk, "shelf", chunk)), must(Open(disk, "shelf", chunk))
		if got, err := readApp(reader); err == nil || !bytes.HasPrefix(state, got) || reader.List()[0].Has(App) {
			t.Fatalf("read %d bytes: %v", len(got), err)
		}
		if _, _, err := server.Piece(f.id, number); err == nil {
			t.Fatal("the piece is served")
		}
		if err := reader.Sweep(4); err != nil || len(must(disk.List("shelf"))) != 1 {
			t.Fatalf("%v is left: %v", must(disk.List("shelf")), err)
		}
	})
}

func TestScheduleWidensForALargeStateAndForASlowWriter(t *testing.T) {
	taken := func(shelf *Shelf, blocksPerWrite uint64) (heights []uint64) {
		var s Schedule
		for height := uint64(4); height <= 64; height++ {
			if len(heights) > 0 && height > heights[len(heights)-1]+blocksPerWrite {
				s.End()
			}
			if s.Begins(Plan{Spacing: 8 * chunk}, height, height, chain.Growth{Bytes: height * chunk, Stride: (height & -height) * chunk}, shelf) {
				heights = append(heights, height)
			}
		}
		return heights
	}
	small, large := holding(t, vfs.NewScratch(), nil), holding(t, vfs.NewScratch(), inWritesOf(chunk, make([]byte, 30*chunk)))
	for _, c := range [][2][]uint64{
		{taken(small, 1), {8, 16, 24, 32, 40, 48, 56, 64}},
		{taken(large, 1), {16, 32, 48, 64}},
		{taken(small, 10), {8, 32, 64}},
	} {
		if !slices.Equal(c[0], c[1]) {
			t.Errorf("snapshots at %v, want %v", c[0], c[1])
		}
	}
}
