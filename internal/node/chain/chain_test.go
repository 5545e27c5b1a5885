package chain

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/dbft/dbft/instance"
)

func entriesOf(txs []string) (entries []byte) {
	for _, tx := range txs {
		key, data, keyed := strings.Cut(tx, "=")
		if !keyed {
			key, data = "", tx
		}
		entries = AppendTx(entries, key, []byte(data))
	}
	return entries
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// batchOf makes a batch from transactions written as "data" or "key=data".
func batchOf(txs ...string) *Batch {
	payload := EncodeBatch(len(txs), entriesOf(txs))
	return must(ParseBatch(payload, instance.Sum(payload)))
}

// oldProposal is a proposal of format 1.
func oldProposal(anchor Hash, first int, starving instance.Set, txs ...string) *Proposal {
	payload := append(appendInt(appendMembers(appendInt(anchor[:], first), starving), len(txs)), entriesOf(txs)...)
	return must(ParseProposal(payload, instance.Sum(payload), 4))
}

func naming(names ...Name) *Proposal { return &Proposal{Names: names} }

// numbered makes up the batches of all streams.
func numbered(member int, number uint64) *Batch { return batchOf(fmt.Sprint(member, ".", number)) }

func newState(n, horizon int) *State {
	return NewState(Rules{N: n, Share: 1 << 10, KeyHorizon: horizon, Pipeline: 1}, Hash{7})
}

// commit makes a block of one member's batch.
func (s *State) commit(member int, txs ...string) *Block {
	return s.Build([]*Proposal{naming(Name{member, s.next[member]})}, func(int, uint64) *Batch { return batchOf(txs...) })
}

func logOf(b *Block) string { return string(bytes.Join(slices.Collect(b.Txs()), []byte(" "))) }

func expectLog(t *testing.T, b *Block, want string) {
	t.Helper()
	if got := logOf(b); got != want {
		t.Errorf("block %d holds %q, want %q", b.Height, got, want)
	}
}

func TestBlockTakesWhatAnyProposalNamesOnceAndInOrder(t *testing.T) {
	s := newState(4, 10)
	first := s.Build([]*Proposal{naming(Name{0, 0}, Name{2, 0}), nil, naming(Name{2, 1}), naming(Name{1, s.Window()})}, numbered)
	second := s.Build([]*Proposal{naming(Name{0, 0}, Name{2, 2}, Name{3, 0})}, numbered)
	expectLog(t, first, "2.0 2.1 0.0")
	expectLog(t, second, "2.2 3.0")
	if err := errors.Join(first.Verify(Hash{7}), second.Verify(first.Hash)); err != nil {
		t.Error(err)
	}
	second.Batches[0].Payload[0]++
	if second.Verify(first.Hash) == nil || first.Verify(Hash{2}) == nil {
		t.Error("Verify accepts a changed batch or another parent")
	}
}

func TestBlockHoldsAMembersShareAndLeavesTheRestForTheNext(t *testing.T) {
	s, all := newState(4, 10), []*Proposal{naming(Name{0, 19})}
	if first, second := s.Build(all, numbered), s.Build(all, numbered); len(first.Parts) != 16 || len(second.Parts) != 4 {
		t.Errorf("%d and %d parts", len(first.Parts), len(second.Parts))
	}
	large := func(int, uint64) *Batch { return batchOf(strings.Repeat("x", s.Share/2)) }
	if b := s.Build([]*Proposal{naming(Name{1, 9})}, large); len(b.Parts) != 2 {
		t.Errorf("%d parts of half a share each", len(b.Parts))
	}
}

func TestClosedGenerationNeverCommits(t *testing.T) {
	s, end := newState(4, 10), Closing(0)
	expectLog(t, s.Build([]*Proposal{naming(Name{1, end}), naming(Name{1, 0})}, numbered), "1.0")
	expectLog(t, s.Build([]*Proposal{naming(Name{1, 1}), naming(Name{1, end})}, numbered), "")
	expectLog(t, s.Build([]*Proposal{naming(Name{1, end + 1})}, numbered), fmt.Sprint("1.", end+1))
}

func TestMemberIsExcludedOnACorrectOnesWordForAGrowingTime(t *testing.T) {
	s := newState(4, 10)
	complain := func(accused int, by ...int) instance.Set {
		accepted := make([]*Proposal, 4)
		for _, k := range by {
			accepted[k] = &Proposal{Complaints: instance.Set{1 << accused}}
		}
		return s.Build(accepted, nil).Excluded
	}
	if complain(3, 0, 3).Len() > 0 || complain(3, 0).Len() > 0 {
		t.Fatal("one member's word suffices")
	}
	for _, want := range []int{firstTerm, firstTerm * termGrowth} {
		complain(3, 0)
		term := 0
		for excluded := complain(3, 1); excluded.Has(3); excluded = complain(3, 0, 1, 2) {
			term++
		}
		if term != want {
			t.Errorf("excluded for %d heights, want %d", term, want)
		}
	}
	if complain(3, 0, 1); complain(2, 0, 1) != (instance.Set{1 << 2}) {
		t.Error("the newest has not taken the place of the oldest")
	}
}

func TestFormat1BlocksAreBuiltAsEverUntilTheFirstOfFormat2(t *testing.T) {
	s, none := newState(4, 10), instance.Set{}
	first := s.Build([]*Proposal{
		oldProposal(Hash{}, 0, instance.Set{0b1100}, "a", "a"), oldProposal(Hash{}, 0, instance.Set{0b1000}, "b"),
		oldProposal(Hash{}, 1, none, "early"), oldProposal(Hash{}, 0, none),
	}, nil)
	if expectLog(t, first, "b a a"); first.Awaited != (instance.Set{0b1000}) {
		t.Errorf("awaited: %b", first.Awaited)
	}
	late := []*Proposal{nil, oldProposal(Hash{}, 1, none, "c"), nil, nil}
	expectLog(t, s.Build([]*Proposal{naming(Name{0, 0}), late[1]}, numbered), "0.0")
	if b := s.Build(late, nil); b.Old || b.Len() > 0 {
		t.Error("an old proposal brings the old rules back")
	}
}

// The hashes pin the encodings, which stored chains depend on.
func TestFormatsAreStable(t *testing.T) {
	s := newState(1, 10)
	proposal := &Proposal{Anchor: Hash{7}, Names: []Name{{0, 300}}, Complaints: instance.Set{1}}
	old := s.Build([]*Proposal{oldProposal(Hash{7}, 0, instance.Set{1}, "a", "k=b", "k=b")}, nil)
	b := s.commit(0, "a", "k=b", "l=c")
	for got, want := range map[string]string{
		fmt.Sprintf("%v %x", old.Hash, old.Summary):           "ba5329be3869f71eb33a60a907edec3d308ab54c30430820d4869fb1e7ef7701 010300010159a288c6ceff13dc985c0b83980d046f1e5ab33940d72a4444d736e3b900c235",
		fmt.Sprintf("%v %v", b.Hash, instance.Sum(b.Summary)): "dbd50359eb23e68d72d20fc762ab4e4ae1aac75cf3a15dd207840c0acddb50b8 ff39f15f747240a0b20b0e6fd4a520cba0db62e1377daebb58e642979376dc7a",
		fmt.Sprintf("%x", proposal.Encode()[len(Hash{}):]):    "008102" + "010300ac02" + "02020100" + "00",
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestProposalOfFormat2NeverReadsAsFormat1(t *testing.T) {
	if _, err := parseOldBatch(append(naming().Encode(), make([]byte, 600)...), Hash{}); err == nil {
		t.Error("it does")
	}
}

func TestMalformedProposalsAreRefused(t *testing.T) {
	for name, p := range map[string]*Proposal{
		"a stranger's batch": naming(Name{4, 0}), "a stream named twice": naming(Name{1, 0}, Name{1, 1}),
		"a complaint about a stranger": {Complaints: instance.Set{1 << 4}},
	} {
		if _, err := ParseProposal(p.Encode(), Hash{}, 4); err == nil {
			t.Errorf("%s passes", name)
		}
	}
	unknown := appendFields(slices.Concat(make([]byte, len(Hash{})), proposalMark), field{5, []byte{1}})
	if _, err := ParseProposal(unknown, Hash{}, 4); err == nil {
		t.Error("an unknown field passes")
	}
}

type stored []*Block

func (s stored) Summary(height uint64) (*Header, []byte, error) {
	h, err := ParseHeader(s[height-1].Encoded)
	return h, s[height-1].Summary, err
}

// A node that restarts before every block, from any snapshot, one that fetches every block, and one
// that does neither must all recognise the same repeats: those among the last keys of all, or
// among the last of any one member.
func TestKeysAreTheSameAfterARestartOrAFetch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const n = 2
		horizon := rapid.IntRange(1, 6).Draw(t, "horizon")
		steady, fetching := newState(n, horizon), newState(n, horizon)
		var blocks stored
		bases := []*Snapshot{steady.Snapshot()}
		var lists [n + 1][]string // the model
		txGen := rapid.SampledFrom([]string{"plain", "1=a", "2=b", "3=c", "4=d", "5=e", "6=f", "7=g", "8=h", "9=i"})
		oldBlocks := rapid.IntRange(0, 3).Draw(t, "blocks of format 1")
		for _, txs := range rapid.SliceOf(rapid.SliceOfN(txGen, 1, 8)).Draw(t, "blocks") {
			base := bases[rapid.IntRange(0, len(blocks)).Draw(t, "pruned")]
			restarted := must(Resume(steady.Rules, must(ParseSnapshot(steady.Rules, base.Encode())), blocks, steady.Height()))
			if !bytes.Equal(restarted.Snapshot().Encode(), steady.Snapshot().Encode()) {
				t.Fatalf("the snapshot of block %d differs after a restart", steady.Height())
			}
			member, old := rapid.IntRange(0, n-1).Draw(t, "member"), len(blocks) < oldBlocks
			build := func(s *State) *Block {
				if !old {
					return s.commit(member, txs...)
				}
				accepted := make([]*Proposal, n)
				accepted[member] = oldProposal(Hash{}, int(s.txs[member]), instance.Set{}, txs...)
				return s.Build(accepted, nil)
			}
			b := build(steady)
			blocks, bases = append(blocks, b), append(bases, b.Snapshot)
			if _, err := fetching.Adopt(must(ParseHeader(b.Encoded)), b.Batches); err != nil {
				t.Fatal(err)
			}
			if again := build(restarted); again.Hash != b.Hash || !bytes.Equal(again.Summary, b.Summary) || !slices.Equal(restarted.Positions(again, 0), steady.Positions(b, 0)) {
				t.Fatalf("block %d differs after a restart", b.Height)
			}
			for i, list := range lists {
				lists[i] = list[max(len(list)-steady.keys.lists[i].limit, 0):]
			}
			for i, at := range steady.Positions(b, 0) {
				repeat := slices.Contains(slices.Concat(lists[:]...), txs[i])
				if txs[i] != "plain" && !slices.Contains(lists[common], txs[i]) {
					lists[common] = append(lists[common], txs[i])
				}
				if txs[i] != "plain" && !old && !slices.Contains(txs[i+1:], txs[i]) {
					lists[member+1] = append(lists[member+1], txs[i])
				}
				if there := slices.Collect(blocks[at.Height-1].Txs())[at.Index]; b.Parts[0].Omits(i) != repeat || !bytes.Equal(there, b.Batches[0].Tx(i)) || at.Block != blocks[at.Height-1].Hash {
					t.Fatalf("%s: repeat is %v, and its position holds %s", txs[i], repeat, there)
				}
			}
		}
	})
}

func FuzzParse(f *testing.F) {
	b := newState(1, 10).commit(0, "a", "k=b", "k=b")
	old := newState(1, 10).Build([]*Proposal{oldProposal(Hash{}, 0, instance.Set{}, "k=b")}, nil)
	for _, seed := range [][]byte{b.Encoded, b.Summary, b.Batches[0].Payload, old.Encoded, old.Summary, old.Batches[0].Payload, naming(Name{0, 1}).Encode()} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if batch, err := ParseBatch(data, Hash{}); err == nil {
			size := 0
			for i := range batch.Len() {
				size += len(batch.Tx(i))
			}
			if size > len(data) {
				t.Errorf("%d bytes hold transactions of %d", len(data), size)
			}
		}
		if h, err := ParseHeader(data); err == nil && h.Len() < 0 {
			t.Errorf("a header with %d transactions", h.Len())
		}
		if p, err := ParseProposal(data, Hash{}, 4); err == nil {
			newState(4, 10).Build([]*Proposal{p, nil, nil, nil}, numbered)
		}
		_, _ = parseSummary(&b.Header, data)
		_, _ = parseSummary(&old.Header, data)
	})
}
