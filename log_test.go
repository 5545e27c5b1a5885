package dbft_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestEveryTransactionCommitsOnceAndInItsNodesOrder(t *testing.T) {
	const each = 300
	for _, n := range []int{1, 2, 4, 5, 7} {
		t.Run(fmt.Sprint("n=", n), func(t *testing.T) {
			ctx, cluster := patient(t), harness.Start(t, n)
			harness.AtOnce(t, cluster.Nodes, func(i int, node *dbft.Node) (*dbft.Pending, error) {
				for _, tx := range numbered(fmt.Sprint(i), each) {
					if _, err := node.Enqueue(ctx, tx); err != nil {
						return nil, err
					}
				}
				return nil, nil
			})
			log := cluster.Log(0, n*each).Txs()
			next := make([]int, n)
			for _, tx := range log {
				var node, number int
				if _, err := fmt.Sscan(tx, &node, &number); err != nil || number != next[node] {
					t.Fatalf("%q is out of turn: %v", tx, next)
				}
				next[node]++
			}
			for i := range n {
				cluster.Log(i, n*each) // so that every chain is audited to its end
			}
		})
	}
}

func TestReceiptNamesTheTransactionsPlace(t *testing.T) {
	cluster := harness.Start(t, 4, func(_ int, cfg *dbft.Config) { cfg.PoolSize = 32 << 20 })
	txs := append(numbered("tx", 40_000), dbft.Tx{})
	for i := range byte(18) { // more than two blocks take of one member
		txs = append(txs, dbft.Tx{Data: slices.Repeat([]byte{i}, dbft.DefaultMaxTxSize)})
	}
	receipts, heights := make(map[string]dbft.Receipt), make(map[uint64]bool)
	for i, r := range cluster.CommitAll(2, txs...) {
		receipts[string(txs[i].Data)], heights[r.Height] = r, true
	}
	must(t, cluster.Log(2, len(txs)).Check(receipts))
	if len(heights) < 3 {
		t.Errorf("the submission spans only %d blocks", len(heights))
	}
}

func TestKeyedRetryGetsTheFirstReceipt(t *testing.T) {
	cluster := harness.Start(t, 4)
	pay := dbft.Tx{Key: "k", Data: []byte("pay")}
	first := cluster.CommitAll(0, pay)[0]
	again := cluster.CommitAll(1, pay, dbft.Tx{Key: "k", Data: []byte("other")}, dbft.Tx{Data: pay.Data}, pay)
	if again[0] != first || again[3] != first {
		t.Errorf("retries got %+v, the first try %+v", again, first)
	}
	if log := cluster.Log(2, 3).Txs(); !slices.Equal(log, []string{"pay", "other", "pay"}) {
		t.Errorf("log is %q", log)
	}
}

func TestAKeyIsForgottenBeyondTheHorizon(t *testing.T) {
	cluster := harness.Start(t, 1, func(_ int, cfg *dbft.Config) { cfg.KeyHorizon = 2 })
	pay := func(key string) dbft.Receipt { return cluster.CommitAll(0, dbft.Tx{Key: key, Data: []byte("pay")})[0] }
	first := pay("a")
	if pay("b"); pay("a") != first {
		t.Error("a key was forgotten within the horizon")
	}
	pay("c")
	if pay("d"); pay("a") == first {
		t.Error("a key was kept beyond the horizon")
	}
}

func TestBadInputIsRefusedWhole(t *testing.T) {
	cluster := harness.Start(t, 1, func(_ int, cfg *dbft.Config) {
		cfg.MaxTxSize, cfg.PoolSize = 10, 2000
		cfg.Valid = func(tx []byte) bool { return string(tx) != "bad" }
	})
	good := dbft.Tx{Data: []byte("good")}
	for name, c := range map[string]struct {
		txs  []dbft.Tx
		want error
	}{
		"invalid":   {[]dbft.Tx{good, {Data: []byte("bad")}}, dbft.ErrInvalid},
		"large":     {[]dbft.Tx{good, {Data: make([]byte, 11)}}, dbft.ErrTooLarge},
		"long key":  {[]dbft.Tx{{Key: strings.Repeat("k", dbft.MaxTxKeySize+1)}}, dbft.ErrTooLarge},
		"over pool": {numbered("tx", 100), dbft.ErrTooLarge},
	} {
		if _, err := cluster.Nodes[0].Enqueue(t.Context(), c.txs...); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
	if r := cluster.CommitAll(0, good)[0]; r.Height != 1 || r.Index != 0 {
		t.Errorf("something refused was committed before %+v", r)
	}
}

func TestFullPoolPushesBackAndLosesNothing(t *testing.T) {
	gate, open := harness.Gate(t)
	cluster := harness.Start(t, 1, func(_ int, cfg *dbft.Config) { cfg.MaxTxSize, cfg.PoolSize, cfg.App = 100, 10_000, gate })
	noWait, cancel := context.WithCancel(t.Context())
	cancel()
	taken := 0
	for ; taken < 1000; taken++ {
		if _, err := cluster.Nodes[0].Enqueue(noWait, dbft.Tx{Data: []byte("tx")}); errors.Is(err, dbft.ErrBusy) {
			break
		}
	}
	open()
	cluster.Commit(0, "last")
	if log := cluster.Log(0, taken+1).Txs(); taken == 1000 || slices.Index(log, "last") != taken {
		t.Errorf("took %d transactions, and the log has %q", taken, log)
	}
}

func TestStalledNodeSaysWhomItWaitsFor(t *testing.T) {
	cluster := harness.Start(t, 4)
	cluster.AwaitStatus(0, "node 0 is ready", func(st dbft.Status) bool { return st.Ready && st.Waiting == "" })
	cluster.Stop(1, 3)
	st := cluster.AwaitStatus(0, "it names them", func(st dbft.Status) bool { return strings.HasSuffix(st.Waiting, "waiting for members 1, 3") })
	if st.Ready {
		t.Error("ready without a quorum")
	}
}

func TestHistoryWithoutADiskIsBounded(t *testing.T) {
	cluster := harness.Start(t, 1, func(_ int, cfg *dbft.Config) { cfg.History = 1 << 20 })
	for range 20 {
		cluster.CommitAll(0, dbft.Tx{Data: make([]byte, 1<<20)})
	}
	if _, err := cluster.Nodes[0].Block(1); !errors.Is(err, dbft.ErrNoBlock) {
		t.Errorf("block 1: %v", err)
	}
}

var must, patient = harness.Must, harness.Patient

func TestMain(m *testing.M) { harness.Main(m) }

func numbered(prefix string, count int) []dbft.Tx {
	txs := make([]dbft.Tx, count)
	for i := range txs {
		txs[i].Data = fmt.Appendf(nil, "%s %d", prefix, i)
	}
	return txs
}
