package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

func open(t *testing.T, path string) *store {
	s, err := openStore(path)
	harness.Must(t, err)
	t.Cleanup(func() { harness.Must(t, s.Close()) })
	return s
}

func newStore(t *testing.T) *store { return open(t, filepath.Join(t.TempDir(), "db")) }

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

func apply(t *testing.T, s *store, txs ...string) {
	block := &dbft.Block{Height: s.Applied() + 1, Time: noon}
	for _, tx := range txs {
		block.Txs = append(block.Txs, []byte(tx))
	}
	harness.Must(t, s.Apply(block))
}

// bulk is enough for several of Restore's batches.
func bulk() (txs []string) {
	const size = 32 << 10
	for i := range 3 * batchSize / size {
		txs = append(txs, fmt.Sprintf("put bulk/%d %s", i, strings.Repeat("x", size)))
	}
	return txs
}

func dump(t *testing.T, write func(io.Writer) error) []byte {
	var b bytes.Buffer
	harness.Must(t, write(&b))
	return b.Bytes()
}

func TestCheckGivesItsReason(t *testing.T) {
	for tx, reason := range map[string]string{
		"": "write", "get a": "write", "delete a b": "write", "put": "a name", "put  text": "a name", "put a \xff": "UTF-8",
		"put " + strings.Repeat("n", maxName+1): "a name",
	} {
		if err := check([]byte(tx)); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("%q: %v", tx, err)
		}
	}
}

func TestResults(t *testing.T) {
	s := newStore(t)
	apply(t, s, "put a one", "put a two words", "put b", "delete b", "delete b", "put b again")
	var got []string
	for _, r := range s.Results() {
		got = append(got, fmt.Sprint(string(r.Data), "/", r.Err))
	}
	if want := "[1/<nil> 2/<nil> 1/<nil> /<nil> /no such document 1/<nil>]"; fmt.Sprint(got) != want {
		t.Errorf("got %v, want %v", got, want)
	}
	if doc, err := s.get("a"); err != nil || doc != (document{2, noon, "two words"}) {
		t.Errorf("got %v, %v", doc, err)
	}
}

func TestHashAndSnapshotDependOnTheStateAlone(t *testing.T) {
	a, b := newStore(t), newStore(t)
	apply(t, a, "put x 1", "put x 2", "put y 3")
	apply(t, b, "put y 3", "put z 4", "put x 5")
	apply(t, b, "put x 2")
	if a.StateHash() == b.StateHash() {
		t.Error("different states have one hash")
	}
	apply(t, b, "delete z")
	if a.StateHash() != b.StateHash() || !bytes.Equal(dump(t, a.Snapshot()), dump(t, b.Snapshot())) {
		t.Error("one state has different hashes or snapshots")
	}
}

// If the growing file had to be mapped again, Apply would wait here for ever.
func TestBlocksAndRestoresGoOnDuringASnapshot(t *testing.T) {
	s := newStore(t)
	apply(t, s, "put a old")
	want, write := dump(t, s.Snapshot()), s.Snapshot()
	apply(t, s, append(bulk(), "put a new")...)
	harness.Must(t, s.Restore(9, strings.NewReader("")))
	if !bytes.Equal(dump(t, write), want) {
		t.Error("the snapshot is not of its height")
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestRestoreIsAllOrNothing(t *testing.T) {
	source, path := newStore(t), filepath.Join(t.TempDir(), "db")
	apply(t, source, bulk()...)
	abandoned := dump(t, source.Snapshot())
	apply(t, source, "delete bulk/0", "put a new")
	snapshot := dump(t, source.Snapshot())

	s := open(t, path)
	apply(t, s, "put a old", "put b old")
	expect := func(want mark, state []byte) {
		t.Helper()
		if s.mark != want || !bytes.Equal(dump(t, s.Snapshot()), state) {
			t.Fatalf("the state is not that of %v; it has the mark %v", want, s.mark)
		}
	}
	reopen := func() {
		harness.Must(t, s.Close())
		s = open(t, path)
	}
	oldMark, old := s.mark, dump(t, s.Snapshot())
	meanwhile := readerFunc(func([]byte) (int, error) {
		expect(oldMark, old)
		return 0, io.EOF
	})

	broken := io.MultiReader(bytes.NewReader(abandoned), meanwhile, iotest.ErrReader(harness.ErrPlanted))
	if err := s.Restore(1, broken); !errors.Is(err, harness.ErrPlanted) {
		t.Errorf("a reader that fails: %v", err)
	}
	if s.Restore(1, bytes.NewReader(abandoned[:len(abandoned)-1])) == nil {
		t.Error("half a document is restored")
	}
	expect(oldMark, old)
	reopen()
	expect(oldMark, old)

	harness.Must(t, s.Restore(2, io.MultiReader(bytes.NewReader(snapshot), meanwhile)))
	expect(source.mark, snapshot)
	reopen()
	expect(source.mark, snapshot)
}
