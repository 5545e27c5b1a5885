package actors

import (
	"log/slog"
	"testing"
	"testing/synctest"

	"github.com/asynkron/protoactor-go/actor"
)

// The bubble fails the test if a goroutine outlives it.
func TestDeadLetterStaysInTheNodeAndStartsNoGoroutine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		outer := actor.NewActorSystem(actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger { return slog.New(slog.DiscardHandler) }))
		outer.EventStream.Subscribe(func(event any) { t.Errorf("the outer system has seen %+v", event) })
		innerSystem(outer).Root.Stop(outer.NewLocalPID("stopped already"))
	})
}
