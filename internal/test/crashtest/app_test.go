package crashtest

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"

	"github.com/dbft/dbft"
)

// ledger is an application that fails unless it gets each block once, in order.
type ledger struct {
	before func(*dbft.Block) error // may be nil

	mu     sync.Mutex
	hashes []dbft.Hash
}

func (l *ledger) Applied() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return uint64(len(l.hashes))
}

func (l *ledger) Apply(b *dbft.Block) error {
	if l.before != nil {
		if err := l.before(b); err != nil {
			return err
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if last := len(l.hashes); b.Height != uint64(last)+1 || last > 0 && b.Parent != l.hashes[last-1] {
		return fmt.Errorf("it does not follow block %d", last)
	}
	l.hashes = append(l.hashes, b.Hash)
	return nil
}

// upTo returns a ledger that has applied the first blocks only.
func (l *ledger) upTo(height uint64) *ledger {
	l.mu.Lock()
	defer l.mu.Unlock()
	return &ledger{hashes: slices.Clone(l.hashes[:height])}
}

// expectCommit commits through the ledger's node, and wants the block applied by then.
func (l *ledger) expectCommit(t *testing.T, node *dbft.Node) {
	t.Helper()
	receipt := commit(t, node, dbft.Tx{Data: []byte("one more")})
	if l.Applied() < receipt.Height || l.upTo(receipt.Height).hashes[receipt.Height-1] != receipt.BlockHash {
		t.Fatalf("the application is at height %d, and lacks the block of %+v", l.Applied(), receipt)
	}
}

// startDurable starts a cluster in this process, with an application at node 3.
func startDurable(t testing.TB, app dbft.App, options ...func(int, *dbft.Config)) *dbft.Local {
	cluster, err := dbft.StartLocal(t.Context(), members, append(options, func(i int, cfg *dbft.Config) {
		if cfg.Dir = t.TempDir(); i == 3 {
			cfg.App = app
		}
	})...)
	must(t, err)
	t.Cleanup(func() { must(t, cluster.Close()) })
	return cluster
}

func TestApplicationGetsEachLaterBlockOnce(t *testing.T) {
	app := new(ledger)
	cluster := startDurable(t, app)
	for range 10 {
		app.expectCommit(t, cluster.Nodes[3])
	}
	restart := func(applied uint64, options ...func(*dbft.Config)) {
		t.Helper()
		app = app.upTo(applied)
		must(t, cluster.Restart(t.Context(), 3, append(options, func(cfg *dbft.Config) { cfg.App = app })...))
		app.expectCommit(t, cluster.Nodes[3])
	}
	restart(app.Applied())
	restart(4)
	restart(0)
	// An application that has outlived the data folder is ahead of its node.
	restart(app.Applied(), func(cfg *dbft.Config) { cfg.Dir, cfg.Rejoin = t.TempDir(), true })
}

func TestApplicationErrorStopsTheNode(t *testing.T) {
	errRefused := errors.New("the application's own error")
	app := &ledger{before: func(b *dbft.Block) error {
		if slices.ContainsFunc(b.Txs, func(tx []byte) bool { return string(tx) == "poison" }) {
			return errRefused
		}
		return nil
	}}
	cluster := startDurable(t, app)
	expectFailure := func(when string) {
		t.Helper()
		node := cluster.Nodes[3]
		if _, err := node.Submit(patient(t), []byte("poison")); !errors.Is(err, errRefused) || !errors.Is(err, dbft.ErrClosed) {
			t.Fatalf("%s: Submit returns %v", when, err)
		}
		if err := node.Close(); !errors.Is(err, errRefused) || !errors.Is(node.Err(), errRefused) {
			t.Fatalf("%s: Close returns %v, and Err %v", when, err, node.Err())
		}
	}
	app.expectCommit(t, cluster.Nodes[3])
	expectFailure("with a new block")
	must(t, cluster.Restart(t.Context(), 3))
	expectFailure("with a stored block")

	commit(t, cluster.Nodes[0], dbft.Tx{Data: []byte("the others go on")})
	app.before = nil
	must(t, cluster.Restart(t.Context(), 3))
	app.expectCommit(t, cluster.Nodes[3])
}

func commit(t *testing.T, node *dbft.Node, tx dbft.Tx) dbft.Receipt {
	t.Helper()
	pending, err := node.Enqueue(patient(t), tx)
	must(t, err)
	receipts, err := pending.Wait(patient(t))
	must(t, err)
	return receipts[0]
}
