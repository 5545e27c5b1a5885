package dbft_test

import (
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestBadConfigIsNamed(t *testing.T) {
	key := dbft.GenerateKey()
	one := []dbft.Member{{Address: "127.0.0.1:0", Key: key.Public()}}
	for want, cfg := range map[string]dbft.Config{
		"1 to 256 members": {Key: key},
		"no member has":    {Members: one, Key: dbft.GenerateKey()},
		"the same key":     {Members: slices.Repeat(one, 2), Key: key},
		"MaxTxSize":        {Members: one, Key: key, MaxTxSize: -1},
		"Pipeline":         {Members: one, Key: key, Pipeline: 65},
		"PoolSize":         {Members: one, Key: key, PoolSize: 10},
		"needs a Dir":      {Members: one, Key: key, Existing: true},
		"cannot rejoin":    {Members: one, Key: key, Rejoin: true},
	} {
		if _, err := dbft.Start(t.Context(), cfg); !errors.Is(err, dbft.ErrConfig) || !strings.Contains(err.Error(), want) {
			t.Errorf("want an ErrConfig with %q, got %v", want, err)
		}
	}
}

func TestCloseEndsEveryCall(t *testing.T) {
	ctx, cluster := patient(t), harness.Start(t, 4)
	node := cluster.Nodes[0]
	cluster.Stop(1, 2, 3)
	errs := make(chan error, 3)
	go func() { _, err := node.Submit(ctx, []byte("tx")); errs <- err }()
	go func() { _, err := node.ProposeBit(ctx, 1, true); errs <- err }()
	go func() {
		for _, err := range node.Blocks(ctx, 1) {
			errs <- err
		}
	}()
	cluster.AwaitStatus(0, "node 0 has taken it", func(st dbft.Status) bool { return st.PoolTxs == 1 })
	must(t, errors.Join(node.Close(), node.Close(), node.Err()))
	for range cap(errs) {
		if err := <-errs; !errors.Is(err, dbft.ErrClosed) {
			t.Errorf("got %v, want ErrClosed", err)
		}
	}
}

func TestApplicationsErrorStopsTheNode(t *testing.T) {
	broken := harness.ErrPlanted
	node := harness.Start(t, 1, func(_ int, cfg *dbft.Config) {
		cfg.App = harness.App{Do: func(*dbft.Block) error { return broken }}
	}).Nodes[0]
	_, err := node.Submit(patient(t), []byte("tx"))
	<-node.Done()
	if !errors.Is(err, broken) || !errors.Is(node.Err(), broken) || !errors.Is(node.Close(), broken) {
		t.Errorf("Submit: %v; Err: %v", err, node.Err())
	}
}

func TestRestartedApplicationGetsEachLaterBlockOnce(t *testing.T) {
	cluster := harness.Start(t, 4, harness.Durable(t))
	for _, tx := range numbered("before", 5) {
		cluster.CommitAll(0, tx)
	}
	cluster.Stop(0)
	for _, tx := range numbered("meanwhile", 40) {
		cluster.CommitAll(1, tx)
	}
	var applied []int
	cluster.Restart(0, func(cfg *dbft.Config) {
		cfg.App = harness.App{From: 2, Do: func(b *dbft.Block) error { applied = append(applied, int(b.Height)); return nil }}
	})
	last := int(cluster.Commit(0, "after").Height)
	if cluster.Stop(0); !slices.Equal(applied, harness.Range(3, max(last+1, 3+len(applied)))) {
		t.Errorf("applied %v, and the receipt is for %d", applied, last)
	}
}

func TestMemberThatLostItsDataMustRejoin(t *testing.T) {
	cluster := harness.Start(t, 4, harness.Durable(t), func(_ int, cfg *dbft.Config) {
		cfg.Existing = true
		must(t, dbft.CreateData(*cfg))
	})
	cluster.CommitAll(3, numbered("before", 10)...)
	cluster.Stop(3)
	must(t, os.RemoveAll(cluster.Configs[3].Dir))
	if _, err := dbft.Start(t.Context(), cluster.Configs[3]); !errors.Is(err, dbft.ErrNoData) {
		t.Fatalf("got %v, want ErrNoData", err)
	}
	cluster.Restart(3, func(cfg *dbft.Config) { cfg.Rejoin = true })
	if r := cluster.Commit(3, "after"); r.Height <= 2*dbft.DefaultPipeline {
		t.Errorf("it proposed at height %d, where it may have voted before", r.Height)
	}
	if log := cluster.Log(3, 11).Txs(); len(log) != 11 || log[10] != "after" {
		t.Errorf("log is %q", log)
	}
}

func TestLocalRestartsANodeWithoutAFolderByRejoining(t *testing.T) {
	cluster, err := dbft.StartLocal(t.Context(), 4)
	must(t, err)
	defer cluster.Close()
	must(t, cluster.Restart(t.Context(), 3))
	if r, err := cluster.Nodes[3].Submit(patient(t), []byte("tx")); err != nil || r.Height <= dbft.DefaultPipeline {
		t.Errorf("got %+v, %v; want a height above those where it may have voted", r, err)
	}
}

// The audit fails a node that gives its application any block but the next.
func TestApplicationGetsEachLaterBlockOnce(t *testing.T) {
	c := harness.Start(t, 4, harness.Durable(t))
	restart := func(from uint64, commits int, options ...func(*dbft.Config)) {
		t.Helper()
		var applied sync.Map
		app := harness.App{From: from, Do: func(b *dbft.Block) error { applied.Store(b.Height, b.Hash); return nil }}
		c.Restart(3, append(options, func(cfg *dbft.Config) { cfg.App = app })...)
		for range commits {
			receipt := c.Commit(3, "one more")
			if hash, _ := applied.Load(receipt.Height); hash != receipt.BlockHash {
				t.Fatalf("from height %d on, the application lacks the block of %+v", from, receipt)
			}
		}
	}
	restart(0, 10)
	restart(c.Applied(3), 1)
	restart(4, 1)
	restart(0, 1)
	// An application that has outlived the data folder is ahead of its node.
	restart(c.Applied(3), 1, func(cfg *dbft.Config) { cfg.Dir, cfg.Rejoin = t.TempDir(), true })
}

func TestApplicationErrorStopsTheNode(t *testing.T) {
	c, refusal := harness.Start(t, 4, harness.Durable(t)), harness.ErrPlanted
	refuse := func(b *dbft.Block) error {
		if slices.ContainsFunc(b.Txs, func(tx []byte) bool { return string(tx) == "poison" }) {
			return refusal
		}
		return nil
	}
	before := c.Commit(3, "before").Height
	for _, when := range []string{"with a new block", "with a stored block"} {
		c.Restart(3, func(cfg *dbft.Config) { cfg.App = harness.App{From: before, Do: refuse} })
		node := c.Nodes[3]
		if _, err := node.Submit(patient(t), []byte("poison")); !errors.Is(err, refusal) || !errors.Is(err, dbft.ErrClosed) {
			t.Fatalf("%s: Submit returns %v", when, err)
		}
		if err := node.Close(); !errors.Is(err, refusal) || !errors.Is(node.Err(), refusal) {
			t.Fatalf("%s: Close returns %v, and Err %v", when, err, node.Err())
		}
	}
	c.Commit(0, "the others go on")
	c.Restart(3, func(cfg *dbft.Config) {
		cfg.App = harness.App{From: before, Do: func(*dbft.Block) error { return nil }}
	})
	if receipt := c.Commit(3, "after"); c.Applied(3) < receipt.Height {
		t.Errorf("the application is at height %d, and lacks the block of %+v", c.Applied(3), receipt)
	}
}

func TestPrintingRevealsNoKey(t *testing.T) {
	var key dbft.PrivateKey
	cluster, err := dbft.StartLocal(t.Context(), 1, func(_ int, cfg *dbft.Config) { key = cfg.Key })
	must(t, err)
	must(t, cluster.Close())
	secret, err := hex.DecodeString(key.Export())
	must(t, err)
	forms := []string{
		key.Export(), string(secret),
		strings.Trim(fmt.Sprintf("%d", secret), "[]"), strings.Trim(fmt.Sprintf("%#v", secret), "[]byte{}"),
	}
	for _, verb := range []string{"%v", "%+v", "%#v", "%d", "%x", "%s", "%q"} {
		printed := fmt.Sprintf(strings.Repeat(verb, 3), key, cluster, cluster.Nodes[0])
		for _, form := range forms {
			if strings.Contains(printed, form) {
				t.Errorf("%s prints the key", verb)
			}
		}
	}
}
