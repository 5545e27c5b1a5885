package dbft_test

import (
	"errors"
	"log/slog"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// supervised spawns a node, the last of its cluster, under a parent that restarts it, and
// reports the reasons for that.
func supervised(t *testing.T, cfg dbft.Config) (*actor.RootContext, *actor.PID, <-chan error) {
	cfg.Key, cfg.Network = dbft.GenerateKey(), wire.NewMemory()
	cfg.Members = append(cfg.Members, dbft.Member{Address: "127.0.0.1:1", Key: cfg.Key.Public()})
	root, reasons := quietSystem().Root, make(chan error, 10)
	parent, pid := spawnUnder(root, actor.NewOneForOneStrategy(3, time.Minute, func(reason any) actor.Directive {
		reasons <- reason.(error)
		return actor.RestartDirective
	}), cfg)
	t.Cleanup(func() { must(t, root.StopFuture(parent).Wait()) })
	return root, pid, reasons
}

func quietSystem(options ...actor.ConfigOption) *actor.ActorSystem {
	silent := actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger { return slog.New(slog.DiscardHandler) })
	return actor.NewActorSystem(append(options, silent)...)
}

func spawnUnder(root *actor.RootContext, strategy actor.SupervisorStrategy, cfg dbft.Config) (parent, node *actor.PID) {
	spawned := make(chan *actor.PID, 1)
	parent = root.Spawn(actor.PropsFromFunc(func(ctx actor.Context) {
		if _, ok := ctx.Message().(*actor.Started); ok {
			spawned <- ctx.Spawn(dbft.Props(cfg))
		}
	}, actor.WithSupervisor(strategy)))
	return parent, <-spawned
}

func ask[Answer, Question any](t *testing.T, root *actor.RootContext, pid *actor.PID, q *Question) *Answer {
	t.Helper()
	return await[Answer](t, root.RequestFuture(pid, q, time.Minute))
}

func await[Answer any](t *testing.T, future *actor.Future) *Answer {
	t.Helper()
	answer, err := future.Result()
	must(t, err)
	return answer.(*Answer)
}

func TestActorAnswersEveryMessage(t *testing.T) {
	root, pid, _ := supervised(t, dbft.Config{})
	v := []byte("v")
	if a := ask[dbft.Committed](t, root, pid, &dbft.Submit{Txs: numbered("tx", 2)}); a.Err != nil || a.Receipts[1].Index != 1 {
		t.Errorf("%+v", a)
	}
	if a := ask[dbft.GotBlock](t, root, pid, &dbft.GetBlock{Height: 1}); a.Err != nil || len(a.Block.Txs) != 2 {
		t.Errorf("%+v", a)
	}
	if a := ask[dbft.Decided](t, root, pid, &dbft.Propose{Slot: 4, Value: v}); a.Slot != 4 || string(a.Value) != "v" {
		t.Errorf("%+v", a)
	}
	if a := ask[dbft.DecidedBit](t, root, pid, &dbft.ProposeBit{Bit: true}); !a.Bit {
		t.Errorf("%+v", a)
	}
	if a := ask[dbft.Delivered](t, root, pid, &dbft.Broadcast{Value: v}); string(a.Value) != "v" {
		t.Errorf("%+v", a)
	}
	if a := ask[dbft.Delivered](t, root, pid, &dbft.Broadcast{Sender: 1}); !errors.Is(a.Err, dbft.ErrInvalid) {
		t.Errorf("%+v", a)
	}
	if a := ask[dbft.DeliveredBit](t, root, pid, &dbft.BroadcastBit{Bit: true}); !a.Bit {
		t.Errorf("%+v", a)
	}
	if a := ask[dbft.Status](t, root, pid, &dbft.GetStatus{}); a.Height != 1 {
		t.Errorf("%+v", a)
	}
}

func TestSupervisorSeesTheFailureAndRestartsFromDisk(t *testing.T) {
	broken := errors.New("broken")
	var failed atomic.Bool
	root, pid, reasons := supervised(t, dbft.Config{Dir: t.TempDir(), App: harness.App{Do: func(*dbft.Block) error {
		if failed.CompareAndSwap(false, true) {
			return broken
		}
		return nil
	}}})
	root.Send(pid, &dbft.Submit{Txs: numbered("first", 1)})
	if reason := <-reasons; !errors.Is(reason, broken) {
		t.Fatalf("the supervisor saw %v", reason)
	}
	if a := ask[dbft.Committed](t, root, pid, &dbft.Submit{Txs: numbered("second", 1)}); a.Err != nil || a.Receipts[0].Height != 2 {
		t.Errorf("%+v", a)
	}
}

func TestOpenRequestsAreAnsweredWhenTheActorStops(t *testing.T) {
	root, pid, _ := supervised(t, dbft.Config{Members: []dbft.Member{{Key: dbft.GenerateKey().Public()}}}) // who never comes
	submit := root.RequestFuture(pid, &dbft.Submit{Txs: numbered("tx", 1)}, time.Minute)
	propose := root.RequestFuture(pid, &dbft.Propose{Slot: 3}, time.Minute)
	get := root.RequestFuture(pid, &dbft.GetBlock{Height: 5}, time.Minute)
	must(t, root.PoisonFuture(pid).Wait())
	committed, decided, got := await[dbft.Committed](t, submit), await[dbft.Decided](t, propose), await[dbft.GotBlock](t, get)
	for _, err := range []error{committed.Err, decided.Err, got.Err} {
		if !errors.Is(err, dbft.ErrClosed) || decided.Slot != 3 || got.Height != 5 {
			t.Fatalf("got %+v, %+v and %+v", committed, decided, got)
		}
	}
}

// refusalOf returns the error in an answer.
func refusalOf(t *testing.T, future *actor.Future) error {
	t.Helper()
	answer, err := future.Result()
	must(t, err)
	if st, ok := answer.(*dbft.Status); ok {
		if strings.Contains(st.Waiting, "stopped") {
			return dbft.ErrClosed
		}
		return nil
	}
	err, _ = reflect.ValueOf(answer).Elem().FieldByName("Err").Interface().(error)
	return err
}

// askEverything sends each kind of request, by value.
func askEverything(root *actor.RootContext, pid *actor.PID) (futures []*actor.Future) {
	for _, q := range []any{
		dbft.Submit{Txs: numbered("tx", 1)}, dbft.Propose{}, dbft.ProposeBit{}, dbft.Broadcast{}, dbft.BroadcastBit{}, dbft.GetBlock{}, dbft.GetStatus{},
	} {
		futures = append(futures, root.RequestFuture(pid, q, time.Minute))
	}
	return futures
}

func TestMessagesByValueAndNilPointersAreAnswered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root, pid, _ := supervised(t, dbft.Config{})
		for _, q := range []any{(*dbft.Submit)(nil), (*dbft.Propose)(nil)} {
			wantError(t, refusalOf(t, root.RequestFuture(pid, q, time.Minute)), dbft.ErrInvalid, "a nil *dbft.")
		}
		for _, future := range askEverything(root, pid) {
			must(t, refusalOf(t, future))
		}
	})
}

func TestRequestsThatAStopOvertakesAreAnswered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate, open := harness.Gate(t)
		root, pid, _ := supervised(t, dbft.Config{App: crashingApp{gate, func() { _ = gate.Do(nil) }}})
		futures := askEverything(root, pid)
		root.Stop(pid)
		open()
		for _, future := range futures {
			wantError(t, refusalOf(t, future), dbft.ErrClosed, "")
		}
		synctest.Wait()
	})
}

func TestBadConfigIsLoggedAndRequestsAreAnsweredWhateverTheSupervisorDoes(t *testing.T) {
	for _, directive := range []actor.Directive{actor.RestartDirective, actor.StopDirective, actor.ResumeDirective} {
		synctest.Test(t, func(t *testing.T) {
			var log lines
			root, asked := quietSystem().Root, make(chan struct{})
			guardian := actor.NewOneForOneStrategy(3, time.Minute, func(any) actor.Directive { <-asked; return directive })
			parent, pid := spawnUnder(root, guardian, dbft.Config{Logger: log.logger()})
			futures := askEverything(root, pid)
			close(asked)
			for _, future := range futures {
				wantError(t, refusalOf(t, future), dbft.ErrClosed, "")
			}
			if synctest.Wait(); len(log.with("a cluster has 1 to 256 members")) == 0 {
				t.Errorf("the log is %q", log.with(""))
			}
			must(t, root.StopFuture(parent).Wait())
		})
	}
}

func TestPredicatesCrashUnderPropsIsARefusal(t *testing.T) {
	withEachCrash(t, func(t *testing.T, crash func()) {
		root, pid, _ := supervised(t, dbft.Config{Valid: crashingOn("bad", crash), ValidValue: crashingOn("bad", crash)})
		wantError(t, ask[dbft.Committed](t, root, pid, &dbft.Submit{Txs: []dbft.Tx{{Data: []byte("bad")}}}).Err, dbft.ErrInvalid, "")
		wantError(t, ask[dbft.Decided](t, root, pid, &dbft.Propose{Value: []byte("bad")}).Err, dbft.ErrInvalid, "")
		if st := ask[dbft.Status](t, root, pid, &dbft.GetStatus{}); st.Panics != 2 {
			t.Errorf("%d panics", st.Panics)
		}
	})
}

// rollingBack says what it is told to, as an application that has gone back to a checkpoint would.
type rollingBack struct {
	harness.App
	says *atomic.Uint64
}

func (a rollingBack) Applied() uint64 { return a.says.Load() }

func TestRestartGivesTheApplicationNoBlockThatItHolds(t *testing.T) {
	for checkpoint, want := range map[uint64][]uint64{0: {1, 2, 3, 4}, 1: {1, 2, 2, 3, 4}} {
		synctest.Test(t, func(t *testing.T) {
			var got []uint64
			var says atomic.Uint64
			failed := false
			app := rollingBack{says: &says, App: harness.App{Do: func(b *dbft.Block) error {
				if b.Height == 3 && !failed {
					failed = true
					says.Store(checkpoint)
					return harness.ErrPlanted
				}
				got = append(got, b.Height)
				return nil
			}}}
			root, pid, _ := supervised(t, dbft.Config{Dir: t.TempDir(), App: app})
			for range 4 {
				ask[dbft.Committed](t, root, pid, &dbft.Submit{Txs: numbered("tx", 1)})
				time.Sleep(time.Second)
			}
			if !slices.Equal(got, want) {
				t.Errorf("the application got %v, want %v", got, want)
			}
		})
	}
}

func TestRestartDoesNotHideThatTheApplicationIsAhead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := harness.New(t, testbed.Config{N: 4, Network: testbed.Memory}, testbed.Hooks{}, harness.Durable(t)).Start(1, 2, 3)
		cfg, root := c.Configs[0], quietSystem().Root
		cfg.App = appAt(1)
		backoff := actor.NewOneForOneStrategy(3, time.Minute, func(any) actor.Directive { time.Sleep(time.Second); return actor.RestartDirective })
		parent, pid := spawnUnder(root, backoff, cfg)
		for range 2 {
			retry := &dbft.Submit{Txs: []dbft.Tx{{Key: "key"}}}
			wantError(t, ask[dbft.Committed](t, root, pid, retry).Err, dbft.ErrClosed, isAhead)
			synctest.Wait()
		}
		time.Sleep(time.Minute)
		must(t, root.StopFuture(parent).Wait())
	})
}

// Each dead letter that protoactor logs leaves a goroutine behind.
func TestStopMakesNoDeadLetter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := harness.New(t, testbed.Config{N: 4, Network: testbed.Memory}, testbed.Hooks{}, harness.Durable(t)).Start(1, 2, 3)
		system := quietSystem()
		system.EventStream.Subscribe(func(event any) {
			if letter, ok := event.(*actor.DeadLetterEvent); ok {
				t.Errorf("a dead letter: %T", letter.Message)
			}
		})
		props := dbft.Props(c.Configs[0])
		for range 5 {
			pid := system.Root.Spawn(props)
			must(t, ask[dbft.Committed](t, system.Root, pid, &dbft.Submit{Txs: numbered("tx", 1)}).Err)
			must(t, system.Root.StopFuture(pid).Wait())
		}
	})
}
