package dbft_test

import (
	"context"
	"errors"
	"os"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

func within(t *testing.T, timeout time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), timeout)
	t.Cleanup(cancel)
	return ctx
}

func startWithoutQuorum(t *testing.T, options ...harness.Option) *harness.Cluster {
	return harness.New(t, testbed.Config{N: 4, Network: testbed.Memory}, testbed.Hooks{}, options...).Start(0, 1)
}

func nextBlock(ctx context.Context, node *dbft.Node, from uint64) (b *dbft.Block, err error) {
	for b, err = range node.Blocks(ctx, from) {
		break
	}
	return b, err
}

func TestTimeoutSaysWhatTheNodeLacksAndACancellationIsBare(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		node := startWithoutQuorum(t).Nodes[0]
		pending, err := node.Enqueue(t.Context(), keyedTx("a"))
		must(t, err)
		_, err = node.Barrier(within(t, time.Second))
		wantError(t, err, context.DeadlineExceeded, "waiting for a barrier: no quorum")
		for name, call := range map[string]func(context.Context) error{
			"Submit":     func(ctx context.Context) error { _, err := node.Submit(ctx, nil); return err },
			"Execute":    func(ctx context.Context) error { _, _, err := node.Execute(ctx, keyedTx("b")); return err },
			"Wait":       func(ctx context.Context) error { _, err := pending.Wait(ctx); return err },
			"Results":    func(ctx context.Context) error { _, err := pending.Results(ctx); return err },
			"Propose":    func(ctx context.Context) error { _, err := node.Propose(ctx, 1, nil); return err },
			"ProposeBit": func(ctx context.Context) error { _, err := node.ProposeBit(ctx, 1, true); return err },
			"Broadcast":  func(ctx context.Context) error { _, err := node.Broadcast(ctx, 1, 0, nil); return err },
			"Blocks":     func(ctx context.Context) error { _, err := nextBlock(ctx, node, 1); return err },
			"WaitReady":  node.WaitReady,
		} {
			ended := within(t, time.Second)
			err := call(ended)
			if wantError(t, err, context.DeadlineExceeded, "no quorum: 3 of the 4"); !os.IsTimeout(err) {
				t.Errorf("%s: %v is no timeout", name, err)
			}
			ctx, cancel := context.WithCancel(t.Context())
			time.AfterFunc(time.Second, cancel)
			for _, ctx := range []context.Context{ended, ctx} {
				if err := call(ctx); err != ctx.Err() { //nolint:errorlint // it must not be wrapped
					t.Errorf("%s: got %v, want just %v", name, err, ctx.Err())
				}
			}
		}
	})
}

func TestTimeoutNamesASlowApplicationAndAFullPool(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		app, open := harness.Gate(t)
		cfg := loneConfig(t)
		cfg.App, cfg.MaxTxSize, cfg.PoolSize = app, 1000, 2000
		node := mustStartNode(t, cfg)
		_, err := node.Submit(within(t, time.Second), make([]byte, 1000))
		wantError(t, err, context.DeadlineExceeded, "waiting for a receipt: this node's application has applied 0 of")
		_, err = node.Submit(within(t, time.Second), make([]byte, 1000))
		wantError(t, err, context.DeadlineExceeded, "is full")
		wantError(t, err, dbft.ErrBusy, "application has applied 0 of")
		open()
		if _, err := nextBlock(within(t, time.Second), node, 9); err != context.DeadlineExceeded { //nolint:errorlint // it must not be wrapped
			t.Errorf("a reader at an idle node gets %v", err)
		}
	})
}

// watchedStats is a network that calls a hook in each Stats, so for each peer in each Status.
type watchedStats struct {
	wire.Network
	wire.Endpoint
	hook func()
}

func (w watchedStats) Join(cfg wire.Config, h wire.Handler) (_ wire.Endpoint, err error) {
	w.Endpoint, err = w.Network.Join(cfg, h)
	return w, err
}

func (w watchedStats) Stats(peer int) wire.Stats { w.hook(); return w.Endpoint.Stats(peer) }

func TestTimeoutsShareOneStatusAndDoNotWaitForAStuckOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls, running atomic.Int32
		var delay time.Duration
		node := startWithoutQuorum(t, func(_ int, cfg *dbft.Config) {
			cfg.Network = watchedStats{Network: cfg.Network, hook: func() {
				calls.Add(1)
				running.Add(1)
				time.Sleep(delay)
				running.Add(-1)
			}}
		}).Nodes[0]
		for _, text := range []string{"no quorum", "stuck"} {
			ctx, began := within(t, time.Second), time.Now()
			calls.Store(0)
			harness.AtOnce(t, harness.Range(0, 2000), func(int, int) (struct{}, error) {
				_, err := node.Submit(ctx, nil)
				wantError(t, err, context.DeadlineExceeded, text)
				return struct{}{}, nil
			})
			if took := time.Since(began); calls.Load() > 3 || took > 1100*time.Millisecond {
				t.Errorf("%s: the timeouts took %v, and %d calls of Stats", text, took, calls.Load())
			}
			delay = time.Minute
		}
		if must(t, node.Close()); running.Load() > 0 {
			t.Error("a callback runs after Close")
		}
	})
}

func TestWaitReadyFollowsTheQuorumAndEndsWithTheNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := startWithoutQuorum(t)
		done := make(chan error, 1)
		wait := func() {
			go func() { done <- c.Nodes[0].WaitReady(t.Context()) }()
			if time.Sleep(time.Minute); len(done) > 0 {
				t.Fatalf("it has returned %v without a quorum", <-done)
			}
		}
		wait()
		c.Start(2)
		must(t, <-done)
		wantWell(t, c.Nodes[0])
		c.Stop(2)
		synctest.Wait()
		wait()
		c.Stop(0)
		if err := <-done; !errors.Is(err, dbft.ErrClosed) || !errors.Is(c.Nodes[0].WaitReady(t.Context()), dbft.ErrClosed) {
			t.Errorf("got %v, want ErrClosed", err)
		}
	})
}

func TestActorAnswersWaitReadyAndBarrier(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root, pid, _ := supervised(t, dbft.Config{App: new(harness.Tally)})
		must(t, ask[dbft.BecameReady](t, root, pid, &dbft.WaitReady{}).Err)
		height := ask[dbft.Committed](t, root, pid, &dbft.Submit{Txs: numbered("tx", 1)}).Receipts[0].Height
		if got := ask[dbft.PassedBarrier](t, root, pid, &dbft.Barrier{ID: 7}); got.Err != nil || got.ID != 7 || got.Height < height {
			t.Errorf("after height %d, the answer is %+v", height, got)
		}
	})
}

func TestLocalIsReadyAndItsBlocksHaveTheTime(t *testing.T) {
	began := time.Now().Truncate(time.Microsecond)
	local, err := dbft.StartLocal(t.Context(), 4, harness.Tallies)
	must(t, err)
	defer func() { must(t, local.Close()) }()
	must(t, local.WaitReady(patient(t)))
	for _, node := range local.Nodes {
		wantWell(t, node)
	}
	b, err := local.Nodes[0].Block(wantResult(t, local.Nodes[0], keyedTx("a"), "1").Height)
	if must(t, err); b.Time.Before(began) || b.Time.After(time.Now()) || b.Time.Location() != time.UTC {
		t.Errorf("the block's time is %v, and the test began at %v", b.Time, began)
	}
}
