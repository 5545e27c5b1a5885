package chain

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

func keyOf(number int) Key { return Key{1, byte(number), byte(number >> 8)} }

func adding(number int) Change { return Change{Add: keyOf(number), Address: "host:1", Name: "new"} }

func removing(number int) Change { return Change{Remove: keyOf(number)} }

func founded(n, horizon int) *State {
	r := Rules{N: n, Share: 1 << 10, KeyHorizon: horizon, Pipeline: 1}
	for number := range n {
		r.Founders = append(r.Founders, keyOf(number))
	}
	return NewState(r, Hash{7})
}

func itemsBatch(items Items) *Batch {
	payload := items.Encode()
	return must(ParseBatch(payload, instance.Sum(payload)))
}

// say makes a block in which some seats say the same.
func (s *State) say(items Items, seats ...int) *Block {
	s.Turn()
	p := naming()
	for _, seat := range seats {
		p.Names = append(p.Names, Name{seat, s.next[seat]})
	}
	return s.Build([]*Proposal{p}, func(int, uint64) *Batch { return itemsBatch(items) })
}

// enact returns the blocks that make a change, up to the epoch's last.
func (s *State) enact(c Change) []*Block {
	s.Turn()
	all := s.turns()
	return []*Block{s.say(Items{Approval: &c}, all...), s.say(Items{Report: &Slots{message.LaneBit: 9}}, all...), s.say(Items{}), s.say(Items{})}
}

func TestQuorumOfEqualStandingApprovalsDecides(t *testing.T) {
	a, renamed, withdrawn := adding(4), adding(4), Change{}
	renamed.Name = "other"
	type approval struct {
		seat   int
		change Change
	}
	for name, c := range map[string]struct {
		approvals []approval
		standing  int
		decided   Change
	}{
		"three":                 {[]approval{{0, a}, {1, a}, {3, a}}, 3, a},
		"one member's repeats":  {[]approval{{0, a}, {1, a}, {1, a}}, 2, Change{}},
		"another name":          {[]approval{{0, a}, {1, a}, {2, renamed}}, 3, Change{}},
		"withdrawn in time":     {[]approval{{0, a}, {1, a}, {0, withdrawn}, {2, a}}, 2, Change{}},
		"withdrawn too late":    {[]approval{{0, a}, {1, a}, {2, a}, {0, withdrawn}, {3, renamed}}, 3, a},
		"replaced":              {[]approval{{0, a}, {1, a}, {1, removing(0)}, {2, a}}, 3, Change{}},
		"one against":           {[]approval{{0, removing(1)}, {1, a}, {0, renamed}, {2, a}, {3, a}}, 4, a},
		"what cannot be made":   {[]approval{{0, a}, {0, adding(1)}, {1, adding(1)}, {2, adding(1)}}, 0, Change{}},
		"all withdraw, unasked": {[]approval{{0, withdrawn}, {1, withdrawn}, {2, withdrawn}}, 0, Change{}},
	} {
		s := founded(4, 10)
		for _, next := range c.approvals {
			before := s.Ballot()
			encoded := before.append(nil)
			if s.say(Items{Approval: &next.change}, next.seat); !bytes.Equal(before.append(nil), encoded) {
				t.Errorf("%s: a ballot has changed", name)
			}
		}
		if v := s.Ballot(); v.Decided != c.decided || len(v.Approvals) != c.standing || v.End != 0 {
			t.Errorf("%s: %+v", name, v)
		}
	}
}

func TestBoundaryIsOneThatACorrectMemberHasReached(t *testing.T) {
	for _, c := range []struct {
		reports   []uint64
		boundary  uint64
		isSettled bool
	}{
		{[]uint64{5, 5}, 0, false},
		{[]uint64{3, 5, 5}, 5, true},
		{[]uint64{3, 4, 5}, 5, false},
		{[]uint64{3, 4, math.MaxUint64}, math.MaxUint64, false},
		{[]uint64{3, 4, math.MaxUint64, 2}, 4, true},
		{[]uint64{0, 7, 8, 9}, 8, true},
	} {
		for lane := message.LaneQuorum; lane < message.LaneBatch; lane++ {
			v, want := Ballot{Reports: map[int]Slots{}}, Slots{}
			for seat, number := range c.reports {
				want[lane] = number
				v.Reports[seat] = want
			}
			want[lane] = c.boundary
			if got, isSettled := v.Boundary(instance.Group{N: 4}); got != want || isSettled != c.isSettled {
				t.Errorf("%v in lane %v give %v, %v", c.reports, lane, got, isSettled)
			}
		}
	}
}

func TestEpochEndsTwoPipelinesAfterItsBoundaryIsSettled(t *testing.T) {
	s, change, first := founded(4, 10), Change{Add: keyOf(4), Remove: keyOf(1)}, Slots{message.LaneRB: 3}
	s.Pipeline = 3
	if s.say(Items{Report: &first}, 0, 1, 2, 3); len(s.Ballot().Reports) > 0 {
		t.Fatal("reports count before a decision")
	}
	s.say(Items{Approval: new(removing(0))}, 3)
	s.say(Items{Approval: &change}, 0, 1, 2)
	s.say(Items{Report: &first}, 0, 1)
	end := s.say(Items{Report: &first}, 3).Height + 6
	last := s.say(Items{Report: &Slots{message.LaneRB: 8}}, 0, 1, 2, 3) // too late
	for last.Next == nil && last.Height < end {
		last = s.say(Items{})
	}
	e := s.Epoch()
	want := []Member{{Key: keyOf(0)}, {Number: 2, Key: keyOf(2)}, {Number: 3, Key: keyOf(3)}, {Number: 4, Key: keyOf(4)}}
	if last.Epoch != 0 || !slices.Equal(last.Next, want) || !e.Matches(&Epoch{Number: 1, Since: end, Hash: last.Hash, Members: want}) || e.FirstSlots != first {
		t.Fatalf("block %d names %v, and begins %+v", last.Height, last.Next, e)
	}
	b := s.say(Items{Approval: new(removing(0))}, 1, 3)
	if p := b.Parts[0]; b.Epoch != 1 || b.Parent != last.Hash || p.Number != 0 || p.Member != want[p.Proposer].Number || len(s.Ballot().Approvals) != 2 {
		t.Errorf("the next epoch begins with %+v and %+v", b.Header, s.Ballot())
	}
}

func TestChangesThatCannotBeMade(t *testing.T) {
	s := founded(2, 10)
	s.enact(adding(2))
	s.enact(removing(2))
	e, alone, full, spent := s.Epoch(), founded(1, 1).Epoch(), founded(instance.MaxMembers, 1).Epoch(), *s.Epoch()
	spent.numbered = MaxNumber + 1
	for _, c := range []struct {
		in     *Epoch
		change Change
		want   string
	}{
		{e, Change{}, "neither"},
		{e, Change{Name: "x", Remove: keyOf(0)}, "no key"},
		{e, Change{Add: keyOf(9), Name: strings.Repeat("x", MaxNameSize+1)}, "at most"},
		{e, Change{Add: keyOf(9), Address: strings.Repeat("x", MaxAddressSize+1)}, "at most"},
		{e, adding(1), "member 1's"},
		{e, Change{Add: keyOf(1), Remove: keyOf(1)}, "member 1's"},
		{e, adding(2), "former"},
		{e, removing(2), "no current member"},
		{alone, Change{Add: keyOf(9), Remove: keyOf(0)}, "only member"},
		{full, adding(999), "256 members"},
		{&spent, adding(9), "used up"},
	} {
		if err := c.in.Check(c.change); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: got %v, want %q", c.change, err, c.want)
		}
	}
	if err := errors.Join(e.Check(adding(9)), full.Check(Change{Add: keyOf(999), Remove: keyOf(0)}), spent.Check(removing(0))); err != nil {
		t.Error(err)
	}
	if added := e.After(adding(9))[2]; added.Number != 3 || !e.HasRemoved(2) || e.HasRemoved(3) || !e.HasMade(removing(2)) || e.HasMade(adding(2)) || e.HasMade(Change{}) {
		t.Errorf("%+v is added to %+v", added, e)
	}
}

func TestItemsAndEpochsAreReadAsWritten(t *testing.T) {
	for _, items := range []Items{
		{Approval: new(Change)}, {Approval: new(adding(1))}, {Report: new(Slots)},
		{Approval: &Change{keyOf(1), "a", "", keyOf(2)}, Report: &Slots{0, 1, 2, 3, 4, math.MaxUint64}},
	} {
		if b := itemsBatch(items); !reflect.DeepEqual(b.Items, items) || b.Len() > 0 || !HasItems(b.Payload) {
			t.Errorf("%+v is read as %+v", items, b.Items)
		}
	}
	withdrawal := Items{Approval: new(Change)}.Encode()
	for name, payload := range map[string][]byte{
		"nothing":              Items{}.Encode(),
		"also a transaction":   AppendTx(slices.Concat(withdrawal[:len(withdrawal)-1], []byte{1}), "", []byte("tx")),
		"an unknown change":    {1, 1, 4, 0, 0},
		"a name that is large": Items{Approval: &Change{Add: keyOf(1), Name: strings.Repeat("x", MaxNameSize+1)}}.Encode(),
	} {
		if _, err := ParseBatch(payload, Hash{}); !errors.Is(err, ErrMalformed) {
			t.Errorf("a batch with %s: %v", name, err)
		}
	}
	e := &Epoch{Number: math.MaxUint32, Since: 9, Hash: Hash{1}, Members: []Member{{300, keyOf(1), "a", "b"}, {Number: MaxNumber}}}
	if got := must(ParseEpoch(e.Encode())); !reflect.DeepEqual(got, e) {
		t.Errorf("%+v is read as %+v", e, got)
	}
	for _, members := range [][]Member{nil, {{Number: 1}, {Number: 1}}, founded(instance.MaxMembers+1, 1).Epoch().Members} {
		if _, err := ParseEpoch((&Epoch{Members: members}).Encode()); !errors.Is(err, ErrMalformed) {
			t.Errorf("an epoch of %d members: %v", len(members), err)
		}
	}
}

// The hashes pin the encodings, which stored chains depend on.
func TestFormatsOfEpochsAreStable(t *testing.T) {
	s := founded(2, 10)
	s.enact(Change{keyOf(2), "host:1", "new", keyOf(0)})
	b := s.say(Items{Approval: new(removing(1))}, 1)
	const want = "e1bf2fd0802979e34ca41b33e0bf9b10b350d44e457a7dbc5caf9837c165ec5c"
	if got := fmt.Sprint(instance.Sum(slices.Concat(b.Hash[:], b.Summary, b.Snapshot.Encode(), s.Epoch().Encode()))); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func FuzzParseEpochs(f *testing.F) {
	s := founded(2, 4)
	rules, empty := s.Rules, s.Snapshot()
	blocks := stored(slices.Concat([]*Block{s.commit(0, "k=a")}, s.enact(adding(2)), s.enact(removing(0))))
	for _, b := range blocks {
		f.Add(b.Encoded)
		f.Add(b.Summary)
		f.Add(b.Snapshot.Encode())
		if len(b.Batches) > 0 {
			f.Add(b.Batches[0].Payload)
		}
	}
	f.Add(s.Epoch().Encode())
	goOn := func(s *State, err error) {
		if err == nil {
			s.say(Items{Report: new(Slots)}, 0)
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if e, err := ParseEpoch(data); err == nil && !reflect.DeepEqual(must(ParseEpoch(e.Encode())), e) {
			t.Errorf("%+v is not read as written", e)
		}
		if b, err := ParseBatch(data, Hash{}); err == nil {
			NewState(rules, Hash{}).Build([]*Proposal{naming(Name{0, 0}, Name{1, 0})}, func(int, uint64) *Batch { return b })
		}
		if h, err := ParseHeader(data); err == nil && len(h.Next) > instance.MaxMembers {
			t.Errorf("a header with %d members", len(h.Next))
		}
		if base, err := ParseSnapshot(rules, data); err == nil {
			goOn(Resume(rules, base, nil, base.Height()))
		}
		for i, b := range blocks {
			altered := slices.Clone(blocks)
			altered[i] = &Block{Header: b.Header, Summary: data}
			goOn(Resume(rules, empty, altered, uint64(len(blocks))))
		}
	})
}
