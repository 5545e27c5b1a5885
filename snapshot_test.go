package dbft_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

const retained = 64 << 10

// pruning is a cluster of tallies that keep few blocks. Its log begins with the transaction "first".
type pruning struct {
	*harness.Cluster
	t     *testing.T
	first dbft.Receipt
	txs   int
}

// startPruning gives the nodes a Dir and Retain, unless an option takes them away.
func startPruning(t *testing.T, n int, options ...harness.Option) *pruning {
	retain := func(_ int, cfg *dbft.Config) { cfg.Retain, cfg.Pipeline = retained, 2 }
	c := &pruning{t: t, txs: 1}
	c.Cluster = harness.StartInMemory(t, n, append([]harness.Option{harness.Tallies, harness.Durable(t), retain}, options...)...)
	c.first = c.CommitAll(0, keyedTx("first"))[0]
	return c
}

func withoutDir(_ int, cfg *dbft.Config) { cfg.Dir, cfg.Retain, cfg.History = "", 0, retained }

// withTally changes the tallies of all members, or of those that are named.
func withTally(change func(*harness.Tally), members ...int) harness.Option {
	return func(i int, cfg *dbft.Config) {
		if len(members) == 0 || slices.Contains(members, i) {
			change(cfg.App.(*harness.Tally))
		}
	}
}

// grow adds three times as much as the nodes retain, through member 0.
func (c *pruning) grow() {
	c.t.Helper()
	for range 12 {
		c.Commit(0, strings.Repeat(".", retained/4))
		c.txs++
		time.Sleep(50 * time.Millisecond)
	}
}

// outgrow grows the chain until some members have pruned a height.
func (c *pruning) outgrow(height uint64, members ...int) {
	c.t.Helper()
	keeps := func(i int) bool { return c.Nodes[i].Status().FirstHeight <= height }
	for round := 0; slices.ContainsFunc(members, keeps); round++ {
		if round == 10 {
			c.t.Fatalf("height %d is not pruned", height)
		}
		c.grow()
	}
}

// moveOn has members 0 to 2 prune the blocks so far, and drop them from the caches that serve member 3.
func (c *pruning) moveOn() {
	c.t.Helper()
	c.outgrow(c.Nodes[0].Status().Height+4, 0, 1, 2)
	for range 17 {
		c.Commit(0, strings.Repeat(".", dbft.DefaultMaxTxSize))
		c.txs++
	}
}

// wantInStep checks that a member's application has all transactions, and its node the first key.
func (c *pruning) wantInStep(i int) {
	c.t.Helper()
	c.txs++
	wantResult(c.t, c.Nodes[i], dbft.Tx{Data: []byte("next")}, fmt.Sprint(c.txs))
	if again := c.CommitAll(i, keyedTx("first"))[0]; again != c.first {
		c.t.Errorf("a retry at node %d has the receipt %+v, and not %+v", i, again, c.first)
	}
	c.AwaitStatus(i, "it is well", func(st dbft.Status) bool { return st.Ready && len(st.Alarms) == 0 })
}

func (c *pruning) wantAllKept(members ...int) {
	c.t.Helper()
	for _, i := range members {
		if _, err := c.Nodes[i].Block(1); err != nil || c.Nodes[i].Status().FirstHeight != 1 {
			c.t.Errorf("node %d has pruned: %v", i, err)
		}
	}
}

func (c *pruning) awaitAlarm(i int, kind, text string) {
	c.t.Helper()
	c.AwaitStatus(i, "it raises "+kind, func(st dbft.Status) bool {
		return slices.ContainsFunc(st.Alarms, func(a dbft.Alarm) bool { return a.Kind == kind && strings.Contains(a.Text, text) })
	})
}

func wantRestores(t *testing.T, tally *harness.Tally, want int32) {
	t.Helper()
	if got := tally.Restores.Load(); got != want {
		t.Errorf("the application was restored %d times, want %d", got, want)
	}
}

// withAndWithoutDir runs a test in virtual time.
func withAndWithoutDir(t *testing.T, test func(t *testing.T, storage harness.Option)) {
	for name, storage := range map[string]harness.Option{"Dir": func(int, *dbft.Config) {}, "memory": withoutDir} {
		t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, storage) }) })
	}
}

func TestRetainThatCannotWorkIsErrConfig(t *testing.T) {
	for text, change := range map[string]func(*dbft.Config){
		"Snapshotter": func(cfg *dbft.Config) { cfg.App = harness.App{} },
		"needs a Dir": func(cfg *dbft.Config) { cfg.Dir = "" },
		"negative":    func(cfg *dbft.Config) { cfg.Retain = -1 },
		"is a nil":    func(cfg *dbft.Config) { cfg.App = (*harness.Tally)(nil) },
	} {
		cfg := loneConfig(t)
		cfg.Dir, cfg.Retain = t.TempDir(), retained
		change(&cfg)
		_, err := dbft.Start(t.Context(), cfg)
		wantError(t, err, dbft.ErrConfig, text)
	}
}

func TestPrunedHeightNamesTheFirstThatIsKept(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := startPruning(t, 1)
		node := c.Nodes[0]
		var overtaken error
		for b, err := range node.Blocks(patient(t), 0) {
			if overtaken = err; err != nil || b.Height > 1 {
				break
			}
			c.outgrow(2, 0)
		}
		first := node.Status().FirstHeight
		_, ofBlock := node.Block(1)
		_, ofBlocks := nextBlock(patient(t), node, 1)
		for _, err := range []error{overtaken, ofBlock, ofBlocks} {
			wantError(t, err, dbft.ErrPruned, fmt.Sprintf("from height %d on", first))
			if pruned, ok := errors.AsType[*dbft.PrunedError](err); !ok || pruned.First != first || !errors.Is(err, dbft.ErrNoBlock) {
				t.Errorf("got %#v, want a PrunedError with %d", err, first)
			}
		}
		if b, err := nextBlock(patient(t), node, 0); err != nil || b.Height != first {
			t.Errorf("from 0: %+v, %v; want block %d", b, err, first)
		}
		if _, err := node.Block(1 << 40); errors.Is(err, dbft.ErrPruned) || !errors.Is(err, dbft.ErrNoBlock) {
			t.Errorf("a block to come: %v", err)
		}
	})
}

func TestApplicationInMemoryRestartsOnAPrunedFolder(t *testing.T) {
	t.Parallel()
	for _, n := range []int{1, 4} {
		synctest.Test(t, func(t *testing.T) {
			c, all := startPruning(t, n), harness.Range(0, n)
			c.outgrow(c.first.Height, all...)
			c.Stop(all...)
			for _, i := range all {
				freshTally(&c.Configs[i])
				c.Start(i)
			}
			for _, i := range all {
				c.wantInStep(i)
				wantRestores(t, c.Tally(i), 1)
				wantNoResult(t, c.Nodes[i], keyedTx("first"), c.first)
			}
		})
	}
}

// forgetfulTally does not know how far it has got.
type forgetfulTally struct{ *harness.Tally }

func (forgetfulTally) Applied() uint64 { return 0 }

func TestPropsRestoresTheApplicationOnceAcrossARestart(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := startPruning(t, 1)
		c.outgrow(c.first.Height, 0)
		c.Stop(0)
		cfg, tally := c.Configs[0], new(harness.Tally)
		tally.BeforeApply = func(*dbft.Block) error {
			tally.BeforeApply = nil
			return harness.ErrPlanted
		}
		cfg.App = forgetfulTally{tally}
		root := quietSystem().Root
		pid := root.Spawn(dbft.Props(cfg))
		submit := &dbft.Submit{Txs: []dbft.Tx{keyedTx("second")}}
		ask[dbft.Committed](t, root, pid, submit) // by then the node has failed, with this block or an earlier one
		time.Sleep(time.Second)
		got := ask[dbft.Committed](t, root, pid, submit)
		if got.Err != nil || string(got.Results[0].Data) != fmt.Sprint(c.txs+1) {
			t.Errorf("after %d transactions, the answer is %+v", c.txs, got)
		}
		if got := ask[dbft.GotBlock](t, root, pid, &dbft.GetBlock{}); got.Err != nil || got.Height == 1 || got.Block.Height != got.Height {
			t.Errorf("for the first block, the answer is %+v", got)
		}
		wantError(t, ask[dbft.GotBlock](t, root, pid, &dbft.GetBlock{Height: 1}).Err, dbft.ErrPruned, "")
		wantRestores(t, tally, 1)
		must(t, root.StopFuture(pid).Wait())
	})
}

func TestMemberThatHasLostAllRejoinsByASnapshot(t *testing.T) {
	t.Parallel()
	withAndWithoutDir(t, func(t *testing.T, storage harness.Option) {
		c := startPruning(t, 4, storage)
		c.Stop(3)
		c.moveOn()
		cfg := &c.Configs[3]
		if cfg.App, cfg.Rejoin = new(harness.Tally), true; cfg.Dir != "" {
			cfg.Dir = t.TempDir()
		}
		c.Start(3)
		must(t, c.Nodes[3].WaitReady(patient(t)))
		c.Stop(1) // so that its votes are needed
		c.wantInStep(3)
		wantRestores(t, c.Tally(3), 1)
		wantNoResult(t, c.Nodes[3], keyedTx("first"), c.first)
	})
}

func TestMemberBehindThePrunedRangeIsRestoredOverItsState(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := startPruning(t, 4)
		c.wantInStep(3)
		c.Stop(3)
		c.moveOn()
		c.Restart(3)
		c.wantInStep(3)
		wantRestores(t, c.Tally(3), 1)
	})
}

func TestSlowApplicationsBlocksAreNotPruned(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		gate, open := harness.Gate(t)
		c := startPruning(t, 4, withTally(func(a *harness.Tally) { a.BeforeApply = gate.Do }, 3))
		c.outgrow(5, 0, 1, 2)
		c.wantAllKept(3)
		open()
		c.wantInStep(3)
		wantRestores(t, c.Tally(3), 0)
		c.outgrow(5, 3)
	})
}

func TestSnapshotsThatDifferRaiseAnAlarmAndPruneNothing(t *testing.T) {
	t.Parallel()
	for _, odd := range [][]int{{3}, {0, 1, 2, 3}} {
		synctest.Test(t, func(t *testing.T) {
			c := startPruning(t, 4, func(i int, cfg *dbft.Config) {
				withTally(func(a *harness.Tally) {
					a.BeforeWrite = func(w io.Writer) error { _, err := fmt.Fprint(w, i); return err }
				}, odd...)(i, cfg)
			})
			c.grow()
			c.outgrow(c.first.Height, harness.Range(0, odd[0])...)
			c.wantAllKept(odd...)
			for i, node := range c.Nodes {
				if slices.Contains(odd, i) {
					c.awaitAlarm(i, "snapshots-differ", "same bytes")
				} else {
					wantWell(t, node)
				}
			}
		})
	}
}

func TestMembersDifferInWhatTheyKeep(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := startPruning(t, 4, func(i int, cfg *dbft.Config) {
			if cfg.Retain = []int64{retained, 4 * retained, 0, retained}[i]; i == 3 {
				withoutDir(i, cfg)
			}
		})
		c.outgrow(c.first.Height, 0, 1, 3)
		c.wantAllKept(2)
		if little, more := c.Nodes[0].Status().FirstHeight, c.Nodes[1].Status().FirstHeight; little <= more {
			t.Errorf("the one that retains more keeps the blocks from %d on, and the other from %d", more, little)
		}
		c.Restart(3, freshTally)
		c.wantInStep(3)
	})
}

func TestWriteThatFailsKeepsTheBlocksUntilOneSucceeds(t *testing.T) {
	t.Parallel()
	test := func(t *testing.T, fail func()) {
		var isMended atomic.Bool
		c := startPruning(t, 1, withTally(func(a *harness.Tally) {
			a.BeforeWrite = func(io.Writer) error {
				if isMended.Load() {
					return nil
				}
				fail()
				return harness.ErrPlanted
			}
		}))
		c.grow()
		c.awaitAlarm(0, "snapshot-failed", "")
		c.wantAllKept(0)
		isMended.Store(true)
		c.outgrow(c.first.Height, 0)
		c.wantInStep(0)
		c.Stop(0)
		if a := c.Tally(0); a.Writes.Load() != a.Snapshots.Load() {
			t.Errorf("%d writes for %d snapshots", a.Writes.Load(), a.Snapshots.Load())
		}
	}
	withEachCrash(t, test)
	synctest.Test(t, func(t *testing.T) { test(t, func() {}) })
}

// wantFailure waits until a member has stopped, and takes it out of the cluster's checks.
func (c *pruning) wantFailure(i int, text string) {
	c.t.Helper()
	c.Await("the node stops", func() bool { return c.Nodes[i].Err() != nil })
	wantError(c.t, c.Nodes[i].Close(), dbft.ErrClosed, text)
	c.Nodes[i] = nil
}

func TestSnapshotThatCrashesStopsTheNodeAndLosesNothing(t *testing.T) {
	t.Parallel()
	withEachCrash(t, func(t *testing.T, crash func()) {
		c := startPruning(t, 4, withTally(func(a *harness.Tally) { a.BeforeSnapshot = crash }, 3))
		c.grow()
		c.wantFailure(3, "taking the snapshot")
		c.Restart(3, freshTally)
		c.wantInStep(3)
	})
}

func TestRestoreThatFailsStopsTheNodeAndLosesNothing(t *testing.T) {
	t.Parallel()
	test := func(t *testing.T, fail func()) {
		c := startPruning(t, 1)
		c.outgrow(c.first.Height, 0)
		c.Restart(0, func(cfg *dbft.Config) {
			cfg.App = &harness.Tally{BeforeRestore: func(io.Reader) error { fail(); return harness.ErrPlanted }}
		})
		c.wantFailure(0, "restoring the snapshot")
		c.Restart(0, freshTally)
		c.wantInStep(0)
	}
	withEachCrash(t, test)
	synctest.Test(t, func(t *testing.T) { test(t, func() {}) })
}

func TestCloseWaitsForAStuckSnapshotWriteOrRestore(t *testing.T) {
	t.Parallel()
	for name, plant := range map[string]func(a *harness.Tally, stick func()){
		"Snapshot": func(a *harness.Tally, stick func()) { a.BeforeSnapshot = stick },
		"write":    func(a *harness.Tally, stick func()) { a.BeforeWrite = func(io.Writer) error { stick(); return nil } },
		"Restore":  func(a *harness.Tally, stick func()) { a.BeforeRestore = func(io.Reader) error { stick(); return nil } },
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := startPruning(t, 4)
				c.outgrow(c.first.Height, 3)
				var isStuck atomic.Bool
				gate, open := harness.Gate(t)
				tally := new(harness.Tally)
				plant(tally, func() { isStuck.Store(true); _ = gate.Do(nil) })
				c.Restart(3, func(cfg *dbft.Config) { cfg.App = tally })
				c.grow()
				c.Await("it is stuck", isStuck.Load)
				if name == "write" {
					c.wantInStep(3)
				}
				closed := make(chan error, 1)
				go func() { closed <- c.Nodes[3].Close() }()
				if time.Sleep(time.Minute); len(closed) > 0 {
					t.Error("Close has not waited")
				}
				open()
				if must(t, <-closed); tally.Writes.Load() != tally.Snapshots.Load() {
					t.Errorf("%d writes for %d snapshots", tally.Writes.Load(), tally.Snapshots.Load())
				}
				c.Restart(3, freshTally)
				c.wantInStep(3)
			})
		})
	}
}

func TestCloseEndsAWriteThatWouldGoOnForEver(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := startPruning(t, 1, withTally(func(a *harness.Tally) {
			a.BeforeWrite = func(w io.Writer) (err error) {
				for ; err == nil; time.Sleep(time.Second) {
					_, err = w.Write([]byte("more"))
				}
				return err
			}
		}))
		c.grow()
		if c.Stop(0); c.Tally(0).Writes.Load() != 1 {
			t.Errorf("%d writes have begun", c.Tally(0).Writes.Load())
		}
	})
}

// damageSnapshots stops member 3 once all have pruned, and changes the files of one part of its snapshots.
func (c *pruning) damageSnapshots(part string, damage func(content []byte) []byte) {
	c.t.Helper()
	c.outgrow(c.first.Height, 0, 1, 2, 3)
	c.Stop(3)
	paths, _ := filepath.Glob(filepath.Join(c.Configs[3].Dir, "*", "*-"+part+"-*"))
	if len(paths) == 0 {
		c.t.Fatal("there is no snapshot")
	}
	for _, path := range paths {
		content, err := os.ReadFile(path)
		must(c.t, errors.Join(err, os.WriteFile(path, damage(content), 0o600)))
	}
}

func cutShort(content []byte) []byte { return content[:len(content)/2] }

func TestDamagedSnapshotsOfTheApplicationAreReplacedFromThePeers(t *testing.T) {
	t.Parallel()
	marked := withTally(func(a *harness.Tally) {
		a.BeforeWrite = func(w io.Writer) error { _, err := io.WriteString(w, "state"); return err }
	})
	flip := func(content []byte) []byte { return bytes.Replace(content, []byte("state"), []byte("stale"), 1) }
	for _, damage := range []func([]byte) []byte{flip, cutShort} {
		synctest.Test(t, func(t *testing.T) {
			c := startPruning(t, 4, marked)
			c.damageSnapshots("app", damage)
			freshTally(&c.Configs[3])
			marked(3, &c.Configs[3])
			c.Start(3)
			c.wantInStep(3)
			wantRestores(t, c.Tally(3), 1)
		})
	}
}

func TestFolderWithNoSnapshotOfTheLogIsRefusedWithTheWayOut(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := startPruning(t, 4)
		c.damageSnapshots("log", cutShort)
		if _, err := dbft.Start(t.Context(), c.Configs[3]); err == nil || !strings.Contains(err.Error(), "Config.Rejoin") {
			t.Fatalf("got %v", err)
		}
		c.Restart(3, func(cfg *dbft.Config) { cfg.Dir, cfg.Rejoin = t.TempDir(), true })
		c.wantInStep(3)
	})
}

func TestSubmissionThatAJumpPassesOverHasAnUnknownOutcomeAndASafeRetry(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		var isCutOff atomic.Bool
		handlers := make([]wire.Handler, 4)
		c := startPruning(t, 4, withoutDir, func(i int, cfg *dbft.Config) {
			cfg.Network = harness.Interceptor{
				Network: cfg.Network,
				OnJoin:  func(h wire.Handler) { handlers[i] = h },
				OnSend:  func(peer int, _ wire.Message) bool { return peer == 3 && isCutOff.Load() },
			}
		})
		c.wantInStep(3)
		isCutOff.Store(true)
		pending, err := c.Nodes[3].Enqueue(t.Context(), keyedTx("skipped"))
		must(t, err)
		time.Sleep(time.Second)
		c.txs++
		receipt := wantResult(t, c.Nodes[0], keyedTx("skipped"), fmt.Sprint(c.txs))
		c.moveOn()
		for i := range 3 { // messages are lost only with a session
			handlers[i].Down(3, io.EOF)
			handlers[3].Down(i, io.EOF)
		}
		synctest.Wait()
		isCutOff.Store(false)
		for i := range 3 {
			handlers[3].Up(i)
			handlers[i].Up(3)
		}
		_, err = pending.Results(patient(t))
		wantError(t, err, dbft.ErrUnknownOutcome, "unknown")
		wantNoResult(t, c.Nodes[3], keyedTx("skipped"), receipt)
		c.wantInStep(3)
	})
}
