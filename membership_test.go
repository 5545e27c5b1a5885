package dbft_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/latency"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
)

// inVirtualTime runs a test on n members with tallies, folders and a short pipeline.
func inVirtualTime(t *testing.T, n int, test func(t *testing.T, c *harness.Cluster), options ...harness.Option) {
	synctest.Test(t, func(t *testing.T) {
		short := func(_ int, cfg *dbft.Config) { cfg.Pipeline = 2 }
		test(t, harness.StartInMemory(t, n, append([]harness.Option{harness.Tallies, harness.Durable(t), short}, options...)...))
	})
}

func inMemory(_ int, cfg *dbft.Config) { cfg.Dir = "" }

func delayed(_ int, cfg *dbft.Config) {
	cfg.Network = latency.Wrap(cfg.Network, latency.Uniform(10*time.Millisecond))
}

func numbersIn(e dbft.Epoch) (numbers []int) {
	for _, m := range e.Members {
		numbers = append(numbers, m.Number)
	}
	return numbers
}

// wantMembers checks that just these are members, and that each takes transactions under its number.
func wantMembers(t *testing.T, c *harness.Cluster, members ...int) {
	t.Helper()
	for _, i := range members {
		must(t, c.Nodes[i].WaitReady(patient(t)))
		b, err := c.Nodes[i].Block(c.Commit(i, "tx").Height)
		must(t, err)
		if e := c.Nodes[i].Membership().Epoch; !slices.Equal(numbersIn(e), members) || b.Epoch != e.Number || b.Batches[0].Proposer != i {
			t.Fatalf("node %d has the block %+v in %+v", i, b, e)
		}
	}
}

// wantPending checks, after a long time, that nothing has changed and what is approved.
func wantPending(t *testing.T, c *harness.Cluster, epoch uint64, want ...dbft.PendingChange) {
	t.Helper()
	time.Sleep(10 * time.Second)
	for _, i := range c.Running() {
		if m := c.Nodes[i].Membership(); m.Epoch.Number != epoch || !reflect.DeepEqual(m.Pending, want) {
			t.Fatalf("node %d has %+v, want %+v in epoch %d", i, m, want, epoch)
		}
	}
}

func pending(change dbft.Change, approvers ...int) dbft.PendingChange {
	return dbft.PendingChange{Change: change, Approvers: approvers}
}

func awaitWaiting(c *harness.Cluster, i int, words string) dbft.Status {
	return c.AwaitStatus(i, "it says "+words, func(st dbft.Status) bool { return strings.Contains(st.Waiting, words) })
}

func TestIdleClusterChangesAndIsIdleAgain(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		for _, change := range []func(){func() { c.Add() }, func() { c.Remove(1) }, func() { c.Replace(0) }} {
			change()
			time.Sleep(time.Minute)
			for _, i := range c.Running() {
				if st := c.Nodes[i].Status(); st.Height != c.Epoch().Height || len(st.Open) > 0 || !st.Ready || st.Waiting != "" {
					t.Fatalf("in %+v, node %d has %+v", c.Epoch(), i, st)
				}
			}
		}
		wantMembers(t, c, 2, 3, 4, 5)
	})
}

func TestClusterGrowsAndShrinksUntilNoFounderIsLeft(t *testing.T) {
	inVirtualTime(t, 1, func(t *testing.T, c *harness.Cluster) {
		for range 6 {
			c.Commit(c.Add(), "tx")
		}
		for i := range 3 {
			c.Remove(i)
		}
		c.Stop(3, 4, 5, 6)
		c.Start(3, 4, 5, 6) // each with what it first had
		wantMembers(t, c, 3, 4, 5, 6)
		c.Stop(3, 4, 5, 6)
		harness.ReadLogs(t, c.Configs[0].Dir, c.Configs[3].Dir, c.Configs[6].Dir)
	})
}

func TestThreeOfFourReplaceADeadMember(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		c.Stop(1)
		wantMembers(t, c, 0, 2, 3, c.Replace(1))
		c.Start(1)
		c.AwaitRemoved(1)
		c.Stop(0)
		c.Commit(4, "with the newcomer's vote")
	})
}

func TestTMembersNeitherForceAChangeNorBlockOne(t *testing.T) {
	inVirtualTime(t, 7, func(t *testing.T, c *harness.Cluster) {
		theirs, wanted := dbft.Change{}, dbft.Change{Remove: c.Key(0)}
		for range 3 {
			theirs = dbft.Change{Add: c.Newcomer().Member}
			c.Approve(theirs, 0, 1)
		}
		c.Approve(wanted, 2, 3, 4, 5)
		wantPending(t, c, 0, pending(theirs, 0, 1), pending(wanted, 2, 3, 4, 5))
		c.Approve(wanted, 6)
		c.AwaitRemoved(0)
		wantMembers(t, c, 1, 2, 3, 4, 5, 6)
	}, inMemory)
}

func TestOnlyTheVerySameChangeCounts(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		plain := dbft.Change{Add: c.Newcomer().Member}
		named, moved := plain, plain
		named.Name, moved.Add.Address = "Zürich", "memory:99"
		c.Approve(plain, 0, 1)
		c.Approve(named, 2)
		c.Approve(moved, 3)
		wantPending(t, c, 0, pending(plain, 0, 1), pending(named, 2), pending(moved, 3))
	}, inMemory)
}

func TestApprovalCanBeWithdrawnUntilTheDecision(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		change := dbft.Change{Remove: c.Key(3)}
		must(t, c.Nodes[0].Withdraw(patient(t))) // nothing
		c.Approve(change, 0, 1)
		c.Restart(1)
		must(t, c.Nodes[1].Withdraw(patient(t)))
		c.Approve(change, 2)
		wantPending(t, c, 0, pending(change, 0, 2))

		c.Approve(change, 1)
		if m := c.Nodes[1].Membership(); !m.Pending[0].Decided {
			t.Fatalf("%+v", m)
		}
		wantError(t, c.Nodes[1].Withdraw(patient(t)), dbft.ErrOvertaken, "epoch 0")
		c.AwaitRemoved(3)
		must(t, c.Nodes[1].Approve(patient(t), change))
		if made := c.Nodes[1].Membership().Made; !slices.Equal(made, []dbft.Change{change}) {
			t.Errorf("%+v", made)
		}
	}, delayed)
}

func TestApprovalOfAnEarlierEpochCountsForNothing(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		early, other := dbft.Change{Add: c.Newcomer().Member}, dbft.Change{Remove: c.Key(3)}
		c.Approve(early, 0)
		c.Approve(other, 1, 2, 3)
		c.Approve(early, 1, 2) // for the next epoch, since this one's change is decided
		wantError(t, c.Nodes[0].ApproveIn(patient(t), 0, early), dbft.ErrOvertaken, "epoch 0")
		wantPending(t, c, 1, pending(early, 1, 2))
	}, delayed, inMemory)
}

func TestKeyRotatesAtTheSameAddress(t *testing.T) {
	c := harness.Start(t, 4, harness.Durable(t))
	old, rotated := c.Configs[2], c.Newcomer()
	rotated.Address = old.Members[2].Address
	i := c.Invite(rotated, c.Enact(dbft.Change{Add: rotated.Member, Remove: c.Key(2)}))
	c.AwaitRemoved(2)

	wantError(t, c.Nodes[1].Approve(patient(t), dbft.Change{Add: old.Members[2]}), dbft.ErrBadChange, "former member's")
	old.Dir, old.Listen = "", "127.0.0.1:0"
	thief := mustStartNode(t, old)
	c.Await("the old key is turned away", func() bool { return errors.Is(thief.Err(), dbft.ErrRemoved) })
	if st := thief.Status(); st.Height > 0 {
		t.Errorf("the old key has got %d blocks", st.Height)
	}

	c.Start(i).Stop(0)
	c.Commit(i, "with the new key's vote")
}

func TestLeaverGivesItsReceiptsAndThenClearErrors(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		gate, open := harness.Gate(t)
		c.Restart(3, func(cfg *dbft.Config) { cfg.App = gate })
		leaver, ctx := c.Nodes[3], patient(t)
		due, err := leaver.Enqueue(ctx, dbft.Tx{Data: []byte("due")})
		must(t, err)
		calls := make(chan error, 3)
		go func() { _, err := leaver.Propose(ctx, 9, nil); calls <- err }()
		go func() { _, err := leaver.WaitEpoch(ctx, 1); calls <- err }()
		c.Approve(dbft.Change{Remove: c.Key(3)}, 0, 1, 2)
		if st := awaitWaiting(c, 3, "decided to remove this one"); st.Ready {
			t.Error("a leaver is ready")
		}
		late, err := leaver.Enqueue(ctx, dbft.Tx{Data: []byte("late")})
		must(t, err)
		awaitWaiting(c, 3, "has been removed")
		time.Sleep(time.Minute)
		go func() { _, err := leaver.Barrier(ctx); calls <- err }()
		synctest.Wait()
		open()
		c.AwaitRemoved(3)

		receipts, err := due.Wait(ctx)
		must(t, err)
		if log := c.Log(0, 1); len(log) != 1 || !log.Holds("due", receipts[0]) {
			t.Errorf("%+v is not the log of %+v", log, receipts)
		}
		_, ofLate := late.Wait(ctx)
		wantError(t, ofLate, dbft.ErrRemoved, "never will")
		_, ofSubmit := leaver.Submit(ctx, nil)
		_, ofStart := dbft.Start(ctx, c.Configs[3])
		for _, err := range []error{<-calls, <-calls, <-calls, ofSubmit, ofStart, leaver.WaitReady(ctx)} {
			wantError(t, err, dbft.ErrRemoved, "removed")
		}
		must(t, leaver.Close())
	}, delayed)
}

func TestApplicationLearnsOfEachEpochWithItsBlocks(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		named := c.Newcomer()
		first := c.Enact(dbft.Change{Add: named.Member, Name: "four", Remove: c.Key(0)})
		c.Start(c.Invite(named, first))
		var learnt []dbft.Epoch
		last := c.Add(func(cfg *dbft.Config) {
			cfg.Addresses = map[dbft.PublicKey]string{named.Key: "moved:1"}
			cfg.App = harness.App{Do: func(b *dbft.Block) error {
				if b.Epoch != uint64(len(learnt)) {
					return fmt.Errorf("block %d is in epoch %d, after %+v", b.Height, b.Epoch, learnt)
				} else if b.Next != nil {
					learnt = append(learnt, *b.Next)
					b.Next.Members[0].Number = -1 // it is the application's own
				}
				return nil
			}}
		})
		wantMembers(t, c, 1, 2, 3, 4, 5)
		b, err := c.Nodes[1].Block(first.Height)
		must(t, err)
		if len(learnt) != 2 || b.Next.Members[0].Number != 1 || b.Next.BlockHash != b.Hash || !slices.Equal(b.Next.Members[1:], learnt[0].Members[1:]) {
			t.Errorf("one node has %+v, and another %+v", b.Next, learnt)
		}

		st := c.Nodes[last].Status()
		if m := st.Members[4]; st.Epoch != 2 || st.Self != 5 || len(st.Members) != 6 || !reflect.DeepEqual(st.Members[0], dbft.MemberStatus{Removed: true}) ||
			m.Name != "four" || m.Key != named.Key || m.Address != "moved:1" {
			t.Errorf("%+v", st)
		}
	})
}

func TestStatusNamesMembersByNumber(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		c.Remove(1)
		n := c.Newcomer()
		e := c.Enact(dbft.Change{Add: n.Member, Remove: c.Key(0)})
		if st := awaitWaiting(c, 2, "waiting for member 4; member 4 is new"); st.Ready {
			t.Error("two of three are ready")
		}
		c.Start(c.Invite(n, e))
		must(t, c.Nodes[2].WaitReady(patient(t)))
		_, err := c.Nodes[2].Enqueue(patient(t), dbft.Tx{})
		must(t, err)
		open := c.AwaitStatus(2, "a height is open", func(st dbft.Status) bool { return len(st.Open) > 0 }).Open[0]
		if !slices.Equal(open.Proposers, []int{2, 3, 4}) || len(open.Instances) != 3 {
			t.Errorf("%+v", open)
		}
	}, delayed, inMemory)
}

func TestStatusSaysWhatAChangeWaitsFor(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		n := c.Newcomer()
		c.Approve(dbft.Change{Add: n.Member}, 0, 1, 2, 3)
		awaitWaiting(c, 0, "a change of members is decided")
		awaitWaiting(c, 0, "epoch 0 has ended")
		e, err := c.Nodes[0].WaitEpoch(patient(t), 1)
		must(t, err)
		c.Start(c.Invite(n, e))
		if st := awaitWaiting(c, 4, "not voting before epoch 1"); st.Ready || !st.CatchingUp {
			t.Errorf("%+v", st)
		}
		wantMembers(t, c, 0, 1, 2, 3, 4)
		c.Stop(4)
		if st := c.Nodes[4].Status(); st.Epoch != 1 || st.Self != 4 || st.Ready || len(st.Members) > 0 {
			t.Errorf("%+v", st)
		}
	}, delayed, delayed, delayed, inMemory)
}

func TestMemberStandsByForARepairAfterAChange(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		newcomer := c.Replace(0)
		wantResult(t, c.Nodes[newcomer], keyedTx("first"), "1")
		c.Commit(1, "to be damaged")
		c.Commit(1, "last")
		time.Sleep(time.Second)
		c.Stop(c.Running()...)
		harness.RotTx(t, c.Configs[1].Dir, "to be damaged")
		c.Restart(1, freshTally)
		st := c.AwaitStatus(1, "it has found the damage", func(st dbft.Status) bool { return len(st.Alarms) > 0 })
		if st.Ready || st.Epoch != 1 || len(st.Members) != 5 || !st.Members[0].Removed || st.Members[newcomer].Key != c.Key(newcomer) {
			t.Errorf("%+v", st)
		}
		c.Start(2, 3, newcomer)
		wantMembers(t, c, 1, 2, 3, 4)
		wantResult(t, c.Nodes[1], keyedTx("first"), "1")
	})
}

func TestKeysAndBarriersOutlastChanges(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		first := c.CommitAll(0, keyedTx("first"))[0]
		ctx, stop := context.WithCancel(patient(t))
		writer, reader, read := c.Nodes[2], c.Nodes[3], make(chan error, 1)
		go func() {
			var err error
			for err == nil && ctx.Err() == nil {
				err = readOwnWrite(t.Context(), writer, reader)
			}
			read <- err
		}()
		for leaver := range 2 {
			i := c.Replace(leaver)
			must(t, readOwnWrite(ctx, writer, c.Nodes[i]))
			if again := wantResult(t, c.Nodes[i], keyedTx("first"), "1"); again != first {
				t.Errorf("a retry at node %d has the receipt %+v, and not %+v", i, again, first)
			}
		}
		stop()
		must(t, <-read)
	}, delayed, inMemory)
}

func readOwnWrite(ctx context.Context, writer, reader *dbft.Node) error {
	receipt, err := writer.Submit(ctx, nil)
	if err != nil {
		return err
	}
	height, err := reader.Barrier(ctx)
	if err == nil && height < receipt.Height {
		return fmt.Errorf("a barrier ends at height %d, after a receipt of height %d", height, receipt.Height)
	}
	return err
}

func TestNumbersGoBeyondTheLimitOfMembers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := harness.New(t, testbed.Config{N: 4, Network: testbed.Memory}, testbed.Hooks{}, harness.Tallies, shortPipeline).Start(0, 1, 2)
		c.Commit(0, "tx")
		goroutines, newest := runtime.NumGoroutine(), 3
		for newest <= harness.Scaled(dbft.MaxMembers, 20) {
			n := c.Newcomer()
			newest = c.Invite(n, c.Enact(dbft.Change{Add: n.Member, Remove: c.Key(newest)}))
		}
		if time.Sleep(time.Minute); runtime.NumGoroutine() > goroutines+100 { // each node keeps some idle ones
			t.Errorf("%d goroutines have become %d", goroutines, runtime.NumGoroutine())
		}
		wantMembers(t, c.Start(newest), 0, 1, 2, newest)
		c.Stop(0)
		wantResult(t, c.Nodes[newest], keyedTx("with the newcomer's vote"), "6")
	})
}

func TestLocalAddsRemovesAndReplaces(t *testing.T) {
	ctx, configured := patient(t), map[int]bool{}
	l, err := dbft.StartLocal(ctx, 4, func(i int, cfg *dbft.Config) { cfg.Name, cfg.Pipeline, configured[i] = "local", 2, true })
	must(t, err)
	defer func() { must(t, l.Close()) }()
	must(t, l.Nodes[1].Close())
	replacement, err := l.Replace(ctx, 1)
	must(t, err)
	unstarted, err := l.Add(ctx, func(cfg *dbft.Config) { cfg.Listen = "nonsense" })
	if err == nil || replacement != 4 || unstarted != 5 || !slices.Equal(slices.Sorted(maps.Keys(configured)), harness.Range(0, 6)) {
		t.Fatal(replacement, unstarted, configured, err)
	}
	must(t, l.Restart(ctx, 5, func(cfg *dbft.Config) { cfg.Listen = "" }))
	must(t, l.Remove(ctx, 0))
	wantError(t, l.Nodes[0].Err(), dbft.ErrRemoved, "removed")
	wantError(t, l.Remove(ctx, 0), dbft.ErrBadChange, "number 0")
	wantError(t, l.Restart(ctx, 1), dbft.ErrRemoved, "node 1")
	wantError(t, l.Restart(ctx, 9), dbft.ErrConfig, "no node 9")
	must(t, l.WaitReady(ctx))
	must(t, l.Restart(ctx, 2))
	must(t, l.WaitReady(ctx))
	for _, node := range l.Nodes[2:] {
		_, err := node.Submit(ctx, nil)
		must(t, err)
	}
}
