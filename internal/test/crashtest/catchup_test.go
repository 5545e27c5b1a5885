package crashtest

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"sync"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/wire"
)

// farBehind is well beyond the heights whose votes the others keep.
const farBehind = 4 * dbft.DefaultPipeline

// earplugs is a network whose member hears nothing while they are locked, though
// its links stay up.
type earplugs struct {
	wire.Network
	wire.Handler
	sync.RWMutex
}

func (e *earplugs) Join(cfg wire.Config, h wire.Handler) (wire.Endpoint, error) {
	e.Handler = h
	return e.Network.Join(cfg, e)
}

func (e *earplugs) Receive(peer int, msgs []wire.Message) {
	e.RLock()
	defer e.RUnlock()
	e.Handler.Receive(peer, msgs)
}

// Node 3 falls behind, by a stop and then by not hearing, while the pools of the
// others are always full. Its application fails if it gets a block twice.
func TestCatchUpWhileTheOthersAreAtFullLoad(t *testing.T) {
	app, ears := new(ledger), new(earplugs)
	cluster := startDurable(t, app, func(i int, cfg *dbft.Config) {
		// Small pools make small blocks, and so many heights for little disk.
		if cfg.MaxTxSize, cfg.PoolSize = 1<<10, 256<<10; i == 3 {
			ears.Network, cfg.Network = cfg.Network, ears
		}
	})
	others := cluster.Nodes[:3]
	ctx, stop := context.WithCancel(t.Context())
	flooded := make(chan error)
	go func() { flooded <- flood(ctx, others, math.MaxInt) }()
	defer func() {
		if stop(); !errors.Is(<-flooded, context.Canceled) {
			t.Error("the load ended early")
		}
	}()
	leaveBehind := func() { awaitHeight(t, others[0], others[0].Status().Height+farBehind) }
	rejoins := func() {
		from := others[0].Status().Height
		app.expectCommit(t, cluster.Nodes[3])
		t.Logf("node 3 commits again while the others go from height %d to %d", from, others[0].Status().Height)
	}

	app.expectCommit(t, cluster.Nodes[3])
	must(t, cluster.Nodes[3].Close())
	leaveBehind()
	must(t, cluster.Restart(ctx, 3))
	rejoins()

	for range scaled(2, 1) {
		func() {
			ears.Lock()
			defer ears.Unlock()
			leaveBehind()
		}()
		rejoins()
	}
	for i, node := range cluster.Nodes {
		for k, m := range node.Status().Members {
			if len(m.Faults) > 0 {
				t.Errorf("node %d blames node %d: %v", i, k, m.Faults)
			}
		}
	}
}

func awaitHeight(t testing.TB, node *dbft.Node, height uint64) {
	t.Helper()
	eventually(t, func() error {
		if s := node.Status(); s.Height < height {
			return fmt.Errorf("want height %d: %+v", height, s)
		}
		return nil
	})
}

// floodStep is the number of transactions in one call of Enqueue.
const floodStep = 500

// flood commits count random transactions, keeping the nodes' pools full.
func flood(ctx context.Context, nodes []*dbft.Node, count int) error {
	const size = 256
	var senders errgroup.Group
	for i, node := range nodes {
		senders.Go(func() (err error) {
			random := rand.NewChaCha8([32]byte{byte(i)})
			txs := make([]dbft.Tx, floodStep)
			for k := range txs {
				txs[k].Data = make([]byte, size)
			}
			var last *dbft.Pending
			for call := i; call < count/floodStep; call += len(nodes) {
				for _, tx := range txs {
					_, _ = random.Read(tx.Data)
				}
				if last, err = node.Enqueue(ctx, txs...); err != nil {
					return err
				}
			}
			_, err = last.Wait(ctx) // a node's transactions commit in order
			return err
		})
	}
	return senders.Wait()
}
