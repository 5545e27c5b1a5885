package dbft_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/dbft/dbft"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// testContext turns a hang into a failure. No test depends on how long it is.
func testContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func startLocal(t *testing.T, n int, options ...func(int, *dbft.Config)) *dbft.Local {
	t.Helper()
	cluster, err := dbft.StartLocal(t.Context(), n, options...)
	check(t, err)
	t.Cleanup(func() { _ = cluster.Close() })
	return cluster
}

func durable(t *testing.T) func(int, *dbft.Config) {
	return func(_ int, cfg *dbft.Config) { cfg.Dir = t.TempDir() }
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func numbered(prefix string, count int) []dbft.Tx {
	txs := make([]dbft.Tx, count)
	for i := range txs {
		txs[i].Data = fmt.Appendf(nil, "%s %d", prefix, i)
	}
	return txs
}

func commit(t *testing.T, node *dbft.Node, txs ...dbft.Tx) []dbft.Receipt {
	t.Helper()
	ctx := testContext(t)
	pending, err := node.Enqueue(ctx, txs...)
	check(t, err)
	receipts, err := pending.Wait(ctx)
	check(t, err)
	return receipts
}

// readLog returns a node's blocks until they hold count transactions, and checks their links.
func readLog(t *testing.T, node *dbft.Node, count int) (txs []string, last dbft.Hash) {
	t.Helper()
	for block, err := range node.Blocks(testContext(t), 0) {
		check(t, err)
		if block.Height > 1 && block.Parent != last {
			t.Fatalf("block %d does not link to its parent", block.Height)
		}
		last = block.Hash
		for _, tx := range block.Txs {
			txs = append(txs, string(tx))
		}
		if len(txs) >= count {
			break
		}
	}
	return txs, last
}

// atEach calls f for all nodes at once, and returns the results.
func atEach[T any](t *testing.T, nodes []*dbft.Node, f func(i int, node *dbft.Node) (T, error)) []T {
	t.Helper()
	results, errs := make([]T, len(nodes)), make([]error, len(nodes))
	var calls sync.WaitGroup
	for i, node := range nodes {
		calls.Go(func() { results[i], errs[i] = f(i, node) })
	}
	calls.Wait()
	for _, err := range errs {
		check(t, err)
	}
	return results
}

// awaitStatus polls, since a status has no event to wait for.
func awaitStatus(t *testing.T, node *dbft.Node, ok func(dbft.Status) bool) dbft.Status {
	t.Helper()
	ctx := testContext(t)
	for {
		st := node.Status()
		if ok(st) {
			return st
		}
		select {
		case <-ctx.Done():
			t.Fatalf("status stays %+v", st)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

func checkNoFaults(t *testing.T, nodes []*dbft.Node) {
	t.Helper()
	for i, node := range nodes {
		for k, m := range node.Status().Members {
			if len(m.Faults) > 0 {
				t.Errorf("node %d blames node %d: %v", i, k, m.Faults)
			}
		}
	}
}

// app records what it is given.
type app struct {
	from  uint64
	apply func(*dbft.Block) error

	mu      sync.Mutex
	heights []uint64
}

func (a *app) Applied() uint64 { return a.from }

func (a *app) Apply(b *dbft.Block) error {
	a.mu.Lock()
	a.heights = append(a.heights, b.Height)
	a.mu.Unlock()
	if a.apply != nil {
		return a.apply(b)
	}
	return nil
}
