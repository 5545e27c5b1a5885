package dbft_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/dbft/dbft"
)

func TestEveryTransactionCommitsOnceAndInItsNodesOrder(t *testing.T) {
	const each = 300
	for _, n := range []int{1, 2, 4, 5, 7} {
		t.Run(fmt.Sprint("n=", n), func(t *testing.T) {
			ctx, cluster := testContext(t), startLocal(t, n)
			atEach(t, cluster.Nodes, func(i int, node *dbft.Node) (*dbft.Pending, error) {
				for _, tx := range numbered(fmt.Sprint(i), each) {
					if _, err := node.Enqueue(ctx, tx); err != nil {
						return nil, err
					}
				}
				return nil, nil
			})
			log, head := readLog(t, cluster.Nodes[0], n*each)
			next := make([]int, n)
			for _, tx := range log {
				var node, number int
				if _, err := fmt.Sscan(tx, &node, &number); err != nil || number != next[node] {
					t.Fatalf("%q is out of turn: %v", tx, next)
				}
				next[node]++
			}
			for i, node := range cluster.Nodes {
				if _, hash := readLog(t, node, n*each); hash != head {
					t.Errorf("node %d has another chain", i)
				}
			}
			checkNoFaults(t, cluster.Nodes)
		})
	}
}

func TestReceiptNamesTheTransactionsPlace(t *testing.T) {
	node := startLocal(t, 4).Nodes[2]
	txs := append(numbered("tx", 40_000), dbft.Tx{}, dbft.Tx{Data: make([]byte, dbft.DefaultMaxTxSize)})
	blocks := make(map[uint64]*dbft.Block)
	for i, r := range commit(t, node, txs...) {
		if blocks[r.Height] == nil {
			block, err := node.Block(r.Height)
			check(t, err)
			blocks[r.Height] = block
		}
		if b := blocks[r.Height]; b.Hash != r.BlockHash || !bytes.Equal(b.Txs[r.Index], txs[i].Data) {
			t.Fatalf("transaction %d is not at %+v", i, r)
		}
	}
	if len(blocks) < 3 {
		t.Errorf("the submission spans only %d blocks", len(blocks))
	}
}

func TestKeyedRetryGetsTheFirstReceipt(t *testing.T) {
	cluster := startLocal(t, 4)
	pay := dbft.Tx{Key: "k", Data: []byte("pay")}
	first := commit(t, cluster.Nodes[0], pay)[0]
	again := commit(t, cluster.Nodes[1], pay, dbft.Tx{Key: "k", Data: []byte("other")}, dbft.Tx{Data: pay.Data}, pay)
	if again[0] != first || again[3] != first {
		t.Errorf("retries got %+v, the first try %+v", again, first)
	}
	if log, _ := readLog(t, cluster.Nodes[2], 3); !slices.Equal(log, []string{"pay", "other", "pay"}) {
		t.Errorf("log is %q", log)
	}
}

func TestAKeyIsForgottenBeyondTheHorizon(t *testing.T) {
	node := startLocal(t, 1, func(_ int, cfg *dbft.Config) { cfg.KeyHorizon = 2 }).Nodes[0]
	pay := func(key string) dbft.Receipt { return commit(t, node, dbft.Tx{Key: key, Data: []byte("pay")})[0] }
	first := pay("a")
	if pay("b"); pay("a") != first {
		t.Error("a key was forgotten within the horizon")
	}
	if pay("c"); pay("a") == first {
		t.Error("a key was kept beyond the horizon")
	}
}

func TestBadInputIsRefusedWhole(t *testing.T) {
	node := startLocal(t, 1, func(_ int, cfg *dbft.Config) {
		cfg.MaxTxSize, cfg.PoolSize = 10, 2000
		cfg.Valid = func(tx []byte) bool { return string(tx) != "bad" }
	}).Nodes[0]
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
		if _, err := node.Enqueue(t.Context(), c.txs...); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
	if r := commit(t, node, good)[0]; r.Height != 1 || r.Index != 0 {
		t.Errorf("something refused was committed before %+v", r)
	}
}

func TestFullPoolPushesBackAndLosesNothing(t *testing.T) {
	release := make(chan struct{})
	node := startLocal(t, 1, func(_ int, cfg *dbft.Config) {
		cfg.MaxTxSize, cfg.PoolSize = 100, 10_000
		cfg.App = &app{apply: func(*dbft.Block) error { <-release; return nil }}
	}).Nodes[0]
	noWait, cancel := context.WithCancel(t.Context())
	cancel()
	taken := 0
	for ; taken < 1000; taken++ {
		if _, err := node.Enqueue(noWait, dbft.Tx{Data: []byte("tx")}); errors.Is(err, dbft.ErrBusy) {
			break
		}
	}
	close(release)
	commit(t, node, dbft.Tx{Data: []byte("last")})
	if log, _ := readLog(t, node, taken+1); taken == 1000 || slices.Index(log, "last") != taken {
		t.Errorf("took %d transactions, and the log has %q", taken, log)
	}
}

func TestStalledNodeSaysWhomItWaitsFor(t *testing.T) {
	cluster := startLocal(t, 4)
	node := cluster.Nodes[0]
	awaitStatus(t, node, func(st dbft.Status) bool { return st.Ready && st.Waiting == "" })
	check(t, errors.Join(cluster.Nodes[1].Close(), cluster.Nodes[3].Close()))
	st := awaitStatus(t, node, func(st dbft.Status) bool { return strings.HasSuffix(st.Waiting, "waiting for members 1, 3") })
	if st.Ready {
		t.Error("ready without a quorum")
	}
}

func TestHistoryWithoutADiskIsBounded(t *testing.T) {
	node := startLocal(t, 1, func(_ int, cfg *dbft.Config) { cfg.History = 1 << 20 }).Nodes[0]
	for range 20 {
		commit(t, node, dbft.Tx{Data: make([]byte, 1<<20)})
	}
	if _, err := node.Block(1); !errors.Is(err, dbft.ErrNoBlock) {
		t.Errorf("block 1: %v", err)
	}
}
