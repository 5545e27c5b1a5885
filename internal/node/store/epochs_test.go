package store

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

func TestBatchOfAnEpochsFirstGroupIsStoredOnce(t *testing.T) {
	const size = 20_000
	p := newPruning(t, 1<<20, size)
	p.append(&Group{Votes: []message.Message{p.w.propose(1)}}) // which never commits
	p.append(&Group{Blocks: p.w.replaceMember(), Votes: []message.Message{p.w.propose(2)}})
	if unused := p.d.state.unused; len(p.d.payloads) != 1 || entry(unused, 1) > 0 || entry(unused, 2) < size {
		t.Errorf("%d payloads are live, and %v bytes unused", len(p.d.payloads), unused)
	}
	if p.append(&Group{Blocks: []*chain.Block{p.w.build()}}); p.d.state.end() > 3*size {
		t.Errorf("two batches take %d bytes", p.d.state.end())
	}
	p.crash()
}

func TestEpochIsWrittenOnlyWhenNewAndNeverFalls(t *testing.T) {
	p := newPruning(t, 1<<20, 10)
	before := p.w.marks
	p.append(&Group{Blocks: p.w.replaceMember()})
	start := p.d.journal.out.end()
	p.append(&Group{Votes: []message.Message{{Kind: message.Aux, Slot: message.Slot{Number: 3}}}})
	if written := p.d.journal.out.end() - start; written > int64(len(p.w.marks.Epoch.Encode())) {
		t.Errorf("a vote takes %d bytes", written)
	}
	p.crash()
	p.crash() // from a segment's first commit
	if before.Floors = p.w.marks.Floors; p.d.Append(&Group{Marks: before}) == nil {
		t.Error("the store goes back to an earlier epoch")
	}
}

func TestEraKeepsPresentAndLaterMembersOnly(t *testing.T) {
	p := newPruning(t, 1<<20, 10)
	p.w.marks.Epoch = &chain.Epoch{Number: 9, Members: []chain.Member{{Number: 2}, {Number: 70_000}}}
	want := Era{ID: 7}.With(2, 5).With(70_000, 6).With(chain.MaxNumber, 7)
	p.w.marks.Era = want.With(0, 8).With(300, 9)
	p.append(new(Group))
	p.marks.Era = want
	p.crash()
}

// The source's marks stay in epoch 0, like those of a node that has only followed.
func TestRestoreEntersTheEpochOfTheNextBlock(t *testing.T) {
	w := newWorkload(1, 2000)
	blocks := slices.Concat(w.replaceMember(), w.replaceMember(), []*chain.Block{w.build()})
	for height, epoch := range []uint32{0, 0, 1, 1, 2, 2} {
		for pruned := range uint64(max(height, 1)) {
			disk, name := simdisk.New(1), fmt.Sprintf("height %d, %d pruned", height, pruned)
			source := mustOpen(t, sourceDir, optionsOf(disk, 0))
			if pruned > 0 {
				must(t, source.shelf.Take(blocks[pruned-1].Snapshot, nil))
			}
			must(t, errors.Join(source.Append(&Group{Blocks: blocks[:height], Retention: Retention{UpTo: pruned}}), source.Close()))
			how, refused := restoration(sourceDir, false), errors.New("no member")
			how.Admit = func(*chain.Epoch) error { return refused }
			if _, err := RestoreFolder(t.Context(), testDir, options(disk), how); !errors.Is(err, refused) || len(filesIn(t, disk, testDir)) > 0 {
				t.Fatalf("%s: %v", name, err)
			}
			var eras []uint32
			for self, dir := range []string{sourceDir, testDir} {
				_, err := RestoreFolder(t.Context(), dir, optionsOf(disk, self), restoration(sourceDir, false))
				must(t, err)
				restored, err := (&folder{fs: disk, dir: dir}).openVerified(t.Context(), identity)
				must(t, err)
				_, marks := mustOpen(t, dir, optionsOf(disk, self)).Recovered()
				disk.Kill()
				if restored.Epoch != epoch || marks.EpochNumber() != epoch || epoch > 0 && !reflect.DeepEqual(marks.Epoch, asStored(w.chain.Epoch().At(epoch))) {
					t.Errorf("%s: %s is in epoch %d, with the marks %+v", name, dir, restored.Epoch, marks)
				}
				eras = append(eras, marks.Era.ID)
			}
			if eras[0] != eras[1] {
				t.Errorf("%s: the eras are %v", name, eras)
			}
		}
	}
}

func TestSuccessionRefusesHeadersThatNoChainHas(t *testing.T) {
	roster := func(numbers ...int) (members []chain.Member) {
		for _, number := range numbers {
			members = append(members, chain.Member{Number: number})
		}
		return members
	}
	by := func(seat, member int) []chain.Part { return []chain.Part{{Proposer: seat, Member: member}} }
	whole := []chain.Header{
		{Parts: by(1, 1), Next: roster(0, 2, 3, 4)}, {Epoch: 1, Parts: by(1, 2), Next: roster(0, 2, 3)},
		{Epoch: 2, Parts: by(2, 3)}, {Epoch: 2, Parts: by(2, 3), Next: roster(2, 3, 5)},
	}
	follow := func(headers []chain.Header, from int) (err error) {
		s := succession{numbers: make(map[int]int)}
		for i, h := range headers[from:] {
			h.Height = uint64(from + i + 1)
			err = errors.Join(err, s.take(&h))
		}
		return err
	}
	for from := range whole {
		must(t, follow(whole, from))
	}
	for name, c := range map[string]struct {
		from   int
		change func(h []chain.Header)
	}{
		"a first block in a later epoch": {0, func(h []chain.Header) { h[0].Epoch, h[0].Next = 1, nil }},
		"an epoch too early":             {0, func(h []chain.Header) { h[1].Next = nil }},
		"an epoch too late":              {0, func(h []chain.Header) { h[2].Next = roster(0, 2, 3, 5) }},
		"a former member's batch":        {0, func(h []chain.Header) { h[1].Parts = by(1, 1) }},
		"a seat too many":                {0, func(h []chain.Header) { h[2].Parts = by(3, 4) }},
		"two members in one seat":        {2, func(h []chain.Header) { h[3].Parts = by(2, 4) }},
		"a number given again":           {0, func(h []chain.Header) { h[3].Next = roster(0, 2, 3, 4) }},
		"two added":                      {0, func(h []chain.Header) { h[3].Next = roster(0, 2, 3, 5, 6) }},
		"two removed":                    {0, func(h []chain.Header) { h[3].Next = roster(3, 5) }},
		"no change":                      {0, func(h []chain.Header) { h[3].Next = roster(0, 2, 3) }},
		"another key":                    {0, func(h []chain.Header) { h[3].Next = []chain.Member{{Number: 2, Key: chain.Key{1}}, {Number: 3}} }},
	} {
		headers := slices.Clone(whole)
		if c.change(headers); follow(headers, c.from) == nil {
			t.Errorf("%s passes", name)
		}
	}
}

func TestVerifyFindsABlockOfTheWrongEpoch(t *testing.T) {
	p := newPruning(t, 1<<20, 10)
	p.append(&Group{Blocks: p.w.replaceMember()})
	b := p.w.build()
	encoded := slices.Clone(b.Encoded)
	encoded[1]++
	header, err := chain.ParseHeader(encoded)
	must(t, err)
	p.append(&Group{Blocks: []*chain.Block{{Header: *header, Summary: b.Summary}}})
	if _, err := (&folder{fs: p.disk, dir: testDir}).openVerified(t.Context(), identity); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), "should be of epoch 1") {
		t.Errorf("got %v", err)
	}
}
