package release

import (
	"errors"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// No transaction urges the members on: they take a snapshot of the chain as it stands.
func TestFixtureIsSwitchedToRetain(t *testing.T) {
	dir := unpack(t, filepath.Join(fixturesDir, "42c2270", "keyed.zip"))
	synctest.Test(t, func(t *testing.T) {
		f := readFixture(t, dir)
		f.withRetain(t, func(nodes []*dbft.Node) {
			time.Sleep(time.Minute)
			for i, node := range nodes {
				if _, err := node.Block(1); !errors.Is(err, dbft.ErrPruned) {
					t.Fatalf("block 1 of node %d: %v; its status is %+v", i, err, node.Status())
				}
			}
		})
		for _, folder := range f.folders {
			r, err := store.OpenReader(folder.config.Dir)
			must(t, err)
			found, err := r.Verify(t.Context())
			must(t, errors.Join(err, found.BadSnapshots, found.CheckBase()))
		}
		f.withRetain(t, func(nodes []*dbft.Node) {
			for _, node := range nodes {
				f.checkRetries(t, node)
			}
		})
	})
}

func (f *fixture) withRetain(t *testing.T, use func([]*dbft.Node)) {
	var nodes []*dbft.Node
	network := wire.NewMemory()
	for _, folder := range f.folders {
		cfg := folder.config
		cfg.Network, cfg.Existing, cfg.Retain = network, true, 1
		node, err := dbft.Start(t.Context(), cfg)
		must(t, err)
		defer func() { must(t, node.Close()) }()
		nodes = append(nodes, node)
	}
	use(nodes)
}

func (f *fixture) checkRetries(t *testing.T, node *dbft.Node) {
	var retries []dbft.Tx
	var want []dbft.Receipt
	for _, r := range f.Receipts {
		if r.Key != "" {
			retries, want = append(retries, dbft.Tx{Data: []byte(r.Data), Key: r.Key}), append(want, r.Receipt)
		}
	}
	pending, err := node.Enqueue(harness.Patient(t), retries...)
	must(t, err)
	got, err := pending.Wait(harness.Patient(t))
	if must(t, err); len(want) == 0 || !slices.Equal(got, want) {
		t.Errorf("%d retries do not get their first receipts", len(want))
	}
}
