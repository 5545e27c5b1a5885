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

// batchOf makes a batch from transactions written as "data" or "key=data".
func batchOf(p Preamble, txs ...string) *Batch {
	var entries []byte
	for _, tx := range txs {
		key, data, keyed := strings.Cut(tx, "=")
		if !keyed {
			key, data = "", tx
		}
		entries = AppendTx(entries, key, []byte(data))
	}
	payload := EncodeBatch(p, len(txs), entries)
	b, err := ParseBatch(payload, instance.Sum(payload))
	if err != nil {
		panic(err)
	}
	return b
}

func logOf(b *Block) string { return string(bytes.Join(slices.Collect(b.Txs()), []byte(" "))) }

func TestBlockStartsAtTheHeightsProposerAndSkipsWhatIsOutOfTurn(t *testing.T) {
	s := NewState(4, Hash{1}, 10)
	first := s.Build([]*Batch{batchOf(Preamble{}, "a", "a"), batchOf(Preamble{}, "b"), batchOf(Preamble{First: 1}, "early"), batchOf(Preamble{})})
	second := s.Build([]*Batch{batchOf(Preamble{}, "again"), batchOf(Preamble{First: 1}, "d"), batchOf(Preamble{}, "c"), nil})
	if got := logOf(first) + "|" + logOf(second); got != "b a a|c d" {
		t.Errorf("log is %q", got)
	}
	if err := errors.Join(first.Verify(Hash{1}), second.Verify(first.Hash)); err != nil {
		t.Error(err)
	}
	second.Batches[0].Payload[0]++
	if second.Verify(first.Hash) == nil || first.Verify(Hash{2}) == nil {
		t.Error("Verify accepts a changed batch or another parent")
	}
}

func TestMemberIsAwaitedOnlyIfACorrectOneAsks(t *testing.T) {
	naming := func(members instance.Set) *Batch { return batchOf(Preamble{Starving: members}) }
	b := NewState(4, Hash{}, 10).Build([]*Batch{naming(instance.Set{0b1100}), naming(instance.Set{0b1000}), nil, nil})
	if b.Awaited != (instance.Set{0b1000}) {
		t.Errorf("awaited: %b", b.Awaited)
	}
}

// The hash pins the encodings of batches and headers, which stored chains depend on.
func TestFormatIsStable(t *testing.T) {
	b := NewState(1, Hash{7}, 10).Build([]*Batch{batchOf(Preamble{Anchor: Hash{7}, Starving: instance.Set{1}}, "a", "k=b", "k=b")})
	if got := fmt.Sprintf("%v %x", b.Hash, b.Summary); got != "ba5329be3869f71eb33a60a907edec3d308ab54c30430820d4869fb1e7ef7701 010300010159a288c6ceff13dc985c0b83980d046f1e5ab33940d72a4444d736e3b900c235" {
		t.Errorf("got %s", got)
	}
}

type stored []*Block

func (s stored) Height() uint64 { return uint64(len(s)) }

func (s stored) Summary(height uint64) (*Header, []byte, error) {
	h, err := ParseHeader(s[height-1].Encoded)
	return h, s[height-1].Summary, err
}

// A node that restarts before every block, one that fetches every block, and one
// that does neither must all recognise the same repeats.
func TestKeyHorizonIsTheSameAfterARestartOrAFetch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		horizon := rapid.IntRange(1, 6).Draw(t, "horizon")
		steady, fetching := NewState(1, Hash{}, horizon), NewState(1, Hash{}, horizon)
		var blocks stored
		var keys []string // the model: every key that committed, in order
		txGen := rapid.SampledFrom([]string{"plain", "1=a", "2=b", "3=c", "4=d", "5=e", "6=f", "7=g"})
		for _, txs := range rapid.SliceOf(rapid.SliceOfN(txGen, 1, 8)).Draw(t, "blocks") {
			restarted := NewState(1, Hash{}, horizon)
			if err := restarted.Resume(blocks); err != nil {
				t.Fatal(err)
			}
			batches := []*Batch{batchOf(Preamble{First: steady.Next(0)}, txs...)}
			b := steady.Build(batches)
			blocks = append(blocks, b)
			if _, err := fetching.Adopt(&b.Header, batches); err != nil {
				t.Fatal(err)
			}
			if again := restarted.Build(batches); again.Hash != b.Hash || !slices.Equal(restarted.Positions(again, 0), steady.Positions(b, 0)) {
				t.Fatalf("block %d differs after a restart", b.Height)
			}
			keys = keys[max(len(keys)-horizon, 0):]
			for i, at := range steady.Positions(b, 0) {
				repeat := slices.Contains(keys, txs[i])
				if !repeat && txs[i] != "plain" {
					keys = append(keys, txs[i])
				}
				if there := slices.Collect(blocks[at.Height-1].Txs())[at.Index]; b.Parts[0].Omits(i) != repeat || !bytes.Equal(there, batches[0].Tx(i)) {
					t.Fatalf("%s: repeat is %v, and its position holds %s", txs[i], repeat, there)
				}
			}
		}
	})
}

func FuzzParse(f *testing.F) {
	b := NewState(1, Hash{}, 10).Build([]*Batch{batchOf(Preamble{}, "a", "k=b", "k=b")})
	f.Add(b.Encoded)
	f.Add(b.Summary)
	f.Add(b.Batches[0].Payload)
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
		_, _ = parseSummary(data)
	})
}
