package release

import (
	"archive/zip"
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/testnode"
	"github.com/dbft/dbft/wire"
)

const members = 4

var newFixture = flag.String("write-fixture", "", "write this version's data folders to testdata/`NAME`.zip")

// A fixture is the four data folders of a cluster, and the hash of the block with
// its last transaction. Nodes 0 and 1 were running, and the others had stopped.
// Fixtures are never written again: later versions must open them as they are.
const (
	lastHashFile = "last-block"
	fixtureSlot  = 7
	fixtureValue = "decided before the upgrade"
)

func fixtureTxs() []dbft.Tx {
	txs := []dbft.Tx{{Data: []byte("keyed"), Key: "first"}, {Data: bytes.Repeat([]byte("large "), 4000)}}
	for i := range 20 {
		txs = append(txs, dbft.Tx{Data: fmt.Appendf(nil, "transaction %d", i)})
	}
	return txs
}

func nodeDir(dir string, i int) string { return filepath.Join(dir, fmt.Sprint("node", i)) }

// startOn starts a cluster whose keys, being made from the members' numbers, are
// always the same and no secret.
func startOn(t *testing.T, dir string, existing bool) []*dbft.Node {
	cfg := dbft.Config{Name: "fixture", Network: wire.NewMemory(), Existing: existing}
	keys := make([]dbft.PrivateKey, members)
	for i := range keys {
		var err error
		keys[i], err = dbft.ParsePrivateKey(strings.Repeat(fmt.Sprint(i+1), 64))
		testnode.Must(t, err)
		cfg.Members = append(cfg.Members, dbft.Member{Address: fmt.Sprint("member-", i), Key: keys[i].Public()})
	}
	var nodes []*dbft.Node
	for i := range members {
		cfg.Key, cfg.Dir = keys[i], nodeDir(dir, i)
		node, err := dbft.Start(t.Context(), cfg)
		testnode.Must(t, err)
		t.Cleanup(func() { testnode.Must(t, node.Close()) })
		nodes = append(nodes, node)
	}
	return nodes
}

func commit(t *testing.T, node *dbft.Node, tx dbft.Tx) dbft.Receipt {
	t.Helper()
	pending, err := node.Enqueue(testnode.Patient(t), tx)
	testnode.Must(t, err)
	receipts, err := pending.Wait(testnode.Patient(t))
	testnode.Must(t, err)
	return receipts[0]
}

// decide has all nodes propose a value, and expects them to decide the fixture's.
func decide(t *testing.T, nodes []*dbft.Node, proposal string) {
	t.Helper()
	var proposers errgroup.Group
	ctx := testnode.Patient(t)
	for _, node := range nodes {
		proposers.Go(func() error {
			value, err := node.Propose(ctx, fixtureSlot, []byte(proposal))
			if err == nil && string(value) != fixtureValue {
				return fmt.Errorf("decided %q, want %q", value, fixtureValue)
			}
			return err
		})
	}
	testnode.Must(t, proposers.Wait())
}

func writeFixture(t *testing.T, path string) {
	dir := t.TempDir()
	nodes := startOn(t, dir, false)
	decide(t, nodes, fixtureValue)
	var last dbft.Receipt
	for i, tx := range fixtureTxs() {
		last = commit(t, nodes[i%members], tx)
	}
	for _, node := range nodes {
		testnode.Eventually(t, func() error { _, err := node.Block(last.Height); return err })
	}
	testnode.Must(t, errors.Join(nodes[2].Close(), nodes[3].Close()))
	testnode.Must(t, os.WriteFile(filepath.Join(dir, lastHashFile), []byte(last.BlockHash.String()), 0o600))

	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	testnode.Must(t, err)
	archive := zip.NewWriter(file)
	testnode.Must(t, errors.Join(archive.AddFS(os.DirFS(dir)), archive.Close(), file.Close()))
}

func TestFixturesStillOpen(t *testing.T) {
	if *newFixture != "" {
		writeFixture(t, filepath.Join("testdata", "fixtures", *newFixture+".zip"))
	}
	paths, err := filepath.Glob(filepath.Join("testdata", "fixtures", "*.zip"))
	if err != nil || len(paths) == 0 {
		t.Fatalf("no fixtures: %v", err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			dir := t.TempDir()
			archive, err := zip.OpenReader(path)
			testnode.Must(t, err)
			testnode.Must(t, errors.Join(os.CopyFS(dir, archive), archive.Close()))
			checkFixture(t, dir)
		})
	}
}

func checkFixture(t *testing.T, dir string) {
	lastHash, err := os.ReadFile(filepath.Join(dir, lastHashFile))
	testnode.Must(t, err)
	want := fixtureTxs()
	var log []testnode.Entry
	for i := range members {
		log = testnode.ReadLog(t, nodeDir(dir, i))
		if !slices.EqualFunc(log, want, func(e testnode.Entry, tx dbft.Tx) bool { return e.Tx == string(tx.Data) }) ||
			log[len(log)-1].BlockHash.String() != string(lastHash) {
			t.Fatalf("node %d's %d transactions are not the chain that was written", i, len(log))
		}
	}

	nodes := startOn(t, dir, true)
	decide(t, nodes, "proposed after the upgrade")
	for i, node := range nodes {
		if got := commit(t, node, want[0]); got != log[0].Receipt {
			t.Errorf("node %d answers a retry with %+v, want the first receipt, %+v", i, got, log[0].Receipt)
		}
		if got := commit(t, node, dbft.Tx{Data: []byte("new")}); got.Height <= log[len(log)-1].Height {
			t.Errorf("node %d commits at height %d, which was taken", i, got.Height)
		}
	}
}
