package dbft_test

import (
	"errors"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

// bulky is a value of which manyValues are more than a link queues.
var bulky = make([]byte, dbft.DefaultMaxTxSize)

const manyValues = 70

func shortPipeline(_ int, cfg *dbft.Config) { cfg.Pipeline = 1 }

// broadcastMany has the nodes run manyValues broadcasts of member 0, one by one.
func broadcastMany(t *testing.T, nodes []*dbft.Node) {
	if testing.Short() {
		t.Skip("moves hundreds of megabytes")
	}
	ctx := patient(t)
	for slot := range uint64(manyValues) {
		harness.AtOnce(t, nodes, func(_ int, node *dbft.Node) ([]byte, error) { return node.Broadcast(ctx, slot, 0, bulky) })
	}
}

func TestARestartAfterManyLargeValuesKeepsTheLinks(t *testing.T) {
	cluster := harness.Start(t, 2, harness.Durable(t), shortPipeline)
	broadcastMany(t, cluster.Nodes)
	cluster.Stop(0, 1)
	cluster.Start(0, 1)
	cluster.Commit(0, "tx")
}

func TestALateMemberFetchesManyLargeValues(t *testing.T) {
	cluster, ctx := harness.Start(t, 4, shortPipeline), patient(t)
	broadcastMany(t, cluster.Nodes[:3])
	harness.AtOnce(t, harness.Range(0, manyValues), func(_, slot int) ([]byte, error) { return cluster.Nodes[3].Broadcast(ctx, uint64(slot), 0, nil) })
}

func TestSlotsThatThePeersHaveRetiredFailAndCostNothing(t *testing.T) {
	cluster, ctx := harness.Start(t, 4), patient(t)
	const retired, kept = 20, 256
	propose := func(nodes int, slot uint64) {
		harness.AtOnce(t, cluster.Nodes[:nodes], func(_ int, node *dbft.Node) ([]byte, error) { return node.Propose(ctx, slot, []byte("v")) })
	}
	for slot := range uint64(retired + kept) {
		propose(3, slot)
	}
	cluster.Restart(3) // so that its first call comes before its links
	for slot := range uint64(retired) {
		if _, err := cluster.Nodes[3].Propose(ctx, slot, bulky); !errors.Is(err, dbft.ErrSlotRetired) {
			t.Fatalf("slot %d: %v", slot, err)
		}
	}
	propose(4, retired+kept)
}
