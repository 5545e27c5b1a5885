package dbft_test

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/dbft/dbft"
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
	ctx, cluster := testContext(t), startLocal(t, 4)
	node := cluster.Nodes[0]
	for _, other := range cluster.Nodes[1:] {
		check(t, other.Close())
	}
	errs := make(chan error, 3)
	go func() { _, err := node.Submit(ctx, []byte("tx")); errs <- err }()
	go func() { _, err := node.ProposeBit(ctx, 1, true); errs <- err }()
	go func() {
		for _, err := range node.Blocks(ctx, 1) {
			errs <- err
		}
	}()
	awaitStatus(t, node, func(st dbft.Status) bool { return st.PoolTxs == 1 })
	check(t, errors.Join(node.Close(), node.Close(), node.Err()))
	for range cap(errs) {
		if err := <-errs; !errors.Is(err, dbft.ErrClosed) {
			t.Errorf("got %v, want ErrClosed", err)
		}
	}
}

func TestApplicationsErrorStopsTheNode(t *testing.T) {
	broken := errors.New("broken")
	node := startLocal(t, 1, func(_ int, cfg *dbft.Config) {
		cfg.App = &app{apply: func(*dbft.Block) error { return broken }}
	}).Nodes[0]
	_, err := node.Submit(testContext(t), []byte("tx"))
	<-node.Done()
	if !errors.Is(err, broken) || !errors.Is(node.Err(), broken) || !errors.Is(node.Close(), broken) {
		t.Errorf("Submit: %v; Err: %v", err, node.Err())
	}
}

func TestRestartedApplicationGetsEachLaterBlockOnce(t *testing.T) {
	cluster := startLocal(t, 4, durable(t))
	for _, tx := range numbered("before", 5) {
		commit(t, cluster.Nodes[0], tx)
	}
	check(t, cluster.Nodes[0].Close())
	for _, tx := range numbered("meanwhile", 40) {
		commit(t, cluster.Nodes[1], tx)
	}
	a := &app{from: 2}
	check(t, cluster.Restart(t.Context(), 0, func(cfg *dbft.Config) { cfg.App = a }))
	last := commit(t, cluster.Nodes[0], dbft.Tx{Data: []byte("after")})[0].Height
	checkNoFaults(t, cluster.Nodes)
	check(t, cluster.Close())
	for i, height := range a.heights {
		if height != uint64(i)+3 {
			t.Fatalf("applied %v", a.heights)
		}
	}
	if uint64(len(a.heights))+2 < last {
		t.Errorf("applied %v, and the receipt is for %d", a.heights, last)
	}
}

func TestMemberThatLostItsDataMustRejoin(t *testing.T) {
	dirs := make([]string, 4)
	cluster := startLocal(t, 4, func(i int, cfg *dbft.Config) {
		dirs[i] = t.TempDir()
		cfg.Dir, cfg.Existing = dirs[i], true
		check(t, dbft.CreateData(*cfg))
	})
	commit(t, cluster.Nodes[3], numbered("before", 10)...)
	check(t, errors.Join(cluster.Nodes[3].Close(), os.RemoveAll(dirs[3])))
	if err := cluster.Restart(t.Context(), 3); !errors.Is(err, dbft.ErrNoData) {
		t.Fatalf("got %v, want ErrNoData", err)
	}
	check(t, cluster.Restart(t.Context(), 3, func(cfg *dbft.Config) { cfg.Rejoin = true }))
	if r := commit(t, cluster.Nodes[3], dbft.Tx{Data: []byte("after")})[0]; r.Height <= 2*dbft.DefaultPipeline {
		t.Errorf("it proposed at height %d, where it may have voted before", r.Height)
	}
	if log, _ := readLog(t, cluster.Nodes[3], 11); len(log) != 11 || log[10] != "after" {
		t.Errorf("log is %q", log)
	}
	checkNoFaults(t, cluster.Nodes)
}
