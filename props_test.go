package dbft_test

import (
	"errors"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// supervised spawns a node, the last of its cluster, under a parent that restarts it, and
// reports the reasons for that.
func supervised(t *testing.T, cfg dbft.Config) (*actor.RootContext, *actor.PID, <-chan error) {
	cfg.Key, cfg.Network = dbft.GenerateKey(), wire.NewMemory()
	cfg.Members = append(cfg.Members, dbft.Member{Address: "127.0.0.1:1", Key: cfg.Key.Public()})
	system := actor.NewActorSystem(
		actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger { return slog.New(slog.DiscardHandler) }),
		actor.WithDeadLetterThrottleInterval(time.Nanosecond), // protoactor's own goroutine, which is no leak of the node's
	)
	reasons, spawned := make(chan error, 10), make(chan *actor.PID, 1)
	strategy := actor.NewOneForOneStrategy(3, time.Minute, func(reason any) actor.Directive {
		reasons <- reason.(error)
		return actor.RestartDirective
	})
	parent := system.Root.Spawn(actor.PropsFromFunc(func(ctx actor.Context) {
		if _, ok := ctx.Message().(*actor.Started); ok {
			spawned <- ctx.Spawn(dbft.Props(cfg))
		}
	}, actor.WithSupervisor(strategy)))
	t.Cleanup(func() { must(t, system.Root.StopFuture(parent).Wait()) })
	return system.Root, <-spawned, reasons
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
