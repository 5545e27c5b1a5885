package dbft_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestACallWhoseContextHasEndedProposesNothing(t *testing.T) {
	ctx, node := patient(t), harness.StartInMemory(t, 1).Nodes[0]
	ended, cancel := context.WithCancel(ctx)
	cancel()
	for name, call := range map[string]func(context.Context, string) ([]byte, error){
		"Propose":      func(ctx context.Context, v string) ([]byte, error) { return node.Propose(ctx, 1, []byte(v)) },
		"ProposeFirst": func(ctx context.Context, v string) ([]byte, error) { return node.ProposeFirst(ctx, 1, []byte(v)) },
		"Broadcast":    func(ctx context.Context, v string) ([]byte, error) { return node.Broadcast(ctx, 1, 0, []byte(v)) },
		"ProposeBit": func(ctx context.Context, v string) ([]byte, error) {
			bit, err := node.ProposeBit(ctx, 1, v == "live")
			return []byte(map[bool]string{false: "ended", true: "live"}[bit]), err
		},
	} {
		if _, err := call(ended, "ended"); !errors.Is(err, context.Canceled) {
			t.Errorf("%s: got %v, want the context's error", name, err)
		}
		if v, err := call(ctx, "live"); err != nil || string(v) != "live" {
			t.Errorf("%s: got %q and %v", name, v, err)
		}
	}
}

// givesUp is a context that ends as soon as a call starts to wait.
type givesUp struct {
	context.Context
	cancel func()
}

func (g givesUp) Done() <-chan struct{} {
	g.cancel()
	return g.Context.Done()
}

func TestCallsThatGaveUpDuringAnOutageLeaveRoomForNewOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := harness.StartInMemory(t, 4)
		const outage = replica.MaxSlots + 10
		for slot := range uint64(outage) {
			ctx, cancel := context.WithCancel(t.Context())
			if _, err := cluster.Nodes[0].ProposeBit(givesUp{ctx, cancel}, slot, true); err == nil {
				t.Fatalf("slot %d is decided by one member", slot)
			}
			cancel()
			synctest.Wait() // for its vote to leave: a lane full of unsent votes is rightly busy
		}
		ctx := patient(t)
		harness.AtOnce(t, cluster.Nodes, func(_ int, node *dbft.Node) (bool, error) { return node.ProposeBit(ctx, outage, true) })
	})
}
