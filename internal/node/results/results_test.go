package results

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
)

const members = 4

// node is member 0's table, and the chain that feeds it.
type node struct {
	*Table
	state *chain.State
	// resultOf is the application.
	resultOf func(tx []byte) []byte
}

func newNode(keyHorizon int, resultOf func(tx []byte) []byte) *node {
	rules := chain.Rules{N: members, Pipeline: 4, KeyHorizon: keyHorizon, Share: 1 << 20}
	return &node{New(instance.Group{N: members}, keyHorizon), chain.NewState(rules, chain.Hash{}), resultOf}
}

// commit makes a block of one member's transactions, each of which is its own key, and returns
// their results if that is this node.
func (n *node) commit(member int, txs ...string) []Result {
	var entries []byte
	for _, tx := range txs {
		entries = chain.AppendTx(entries, tx, []byte(tx))
	}
	batch, _ := chain.ParseBatch(chain.EncodeBatch(len(txs), entries), chain.Hash{})
	accepted := make([]*chain.Proposal, members)
	accepted[member] = &chain.Proposal{Names: []chain.Name{{Member: member, Last: n.state.Anchor().Next[member]}}}
	b := n.state.Build(accepted, func(int, uint64) *chain.Batch { return batch })
	var given []Result
	for tx := range b.Txs() {
		given = append(given, Result{Data: n.resultOf(tx)})
	}
	if member != 0 {
		n.Record(b, given)
		return nil
	}
	n.Await(len(txs))
	n.Record(b, given)
	return n.Collect(len(txs), n.state.Positions(b, 0))
}

func (n *node) keeps(tx string) bool { return n.commit(0, tx)[0].Err == nil }

// sized gives results as large as a transaction says: "SIZE name". They share their memory.
func sized() func([]byte) []byte {
	zeros := make([]byte, ownBytes+1)
	return func(tx []byte) []byte {
		var size int
		_, _ = fmt.Sscan(string(tx), &size)
		return zeros[:size]
	}
}

func flood(size, count int) (txs []string) {
	for i := range count {
		txs = append(txs, fmt.Sprint(size, " flood ", i))
	}
	return txs
}

func TestSmallResultsLastAsLongAsTheirKeys(t *testing.T) {
	seed := rand.Uint64()
	rng, executed := rand.New(rand.NewPCG(seed, 0)), 0
	latest := make(map[string][]byte)
	n := newNode(16, func(tx []byte) []byte {
		executed++
		latest[string(tx)] = fmt.Append(nil, executed)
		return latest[string(tx)]
	})
	for range 5000 {
		txs := make([]string, 1+rng.IntN(6))
		for i := range txs {
			txs[i] = fmt.Sprint(rng.IntN(40))
		}
		for i, r := range n.commit(rng.IntN(members), txs...) {
			if r.Err != nil || !bytes.Equal(r.Data, latest[txs[i]]) {
				t.Fatalf("seed %d: key %s has the result %q, %v; want %q", seed, txs[i], r.Data, r.Err, latest[txs[i]])
			}
		}
		if len(n.byKey) > 2*16 || len(n.own) > 0 {
			t.Fatalf("seed %d: it holds %d results for retries and %d for submitters", seed, len(n.byKey), len(n.own))
		}
	}
}

func TestFloodOfLargeResultsPushesOutOnlyTheFloodersOwnLargeOnes(t *testing.T) {
	n := newNode(100_000, sized())
	n.commit(1, "1000 correct")
	n.commit(3, "1000 flooder", "128 flooder", "1000 overtaken")
	n.commit(2, "1000 overtaken")
	n.commit(3, flood(1<<20, 1000)...)
	for tx, want := range map[string]bool{"1000 correct": true, "1000 overtaken": true, "128 flooder": true, "1000 flooder": false} {
		if n.keeps(tx) != want {
			t.Errorf("%q is kept: %v", tx, !want)
		}
	}
	held := 0
	for _, e := range n.byKey {
		held += e.size()
	}
	if held > 2*keptBytes {
		t.Errorf("it holds %d bytes", held)
	}
}

func TestHugeResultReachesItsSubmitterAndPushesOutNothing(t *testing.T) {
	n, huge := newNode(100, sized()), fmt.Sprint(keptBytes+1)
	got := n.commit(0, "1000", huge, fmt.Sprint(ownBytes+1), huge)
	sizes := []int{len(got[0].Data), len(got[1].Data), len(got[2].Data), len(got[3].Data)}
	if !slices.Equal(sizes, []int{1000, keptBytes + 1, 0, keptBytes + 1}) || !errors.Is(got[2].Err, ErrNoResult) {
		t.Errorf("the results have the sizes %v, and the third the error %v", sizes, got[2].Err)
	}
	if n.keeps(huge) || !n.keeps("1000") || len(n.byKey) != 1 {
		t.Errorf("it keeps %d results, and should keep just the first", len(n.byKey))
	}
}
