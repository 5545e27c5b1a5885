package dbft_test

import (
	"errors"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/dbft/dbft"
)

// bulky is a value of which manyValues are more than a link queues.
var bulky = make([]byte, dbft.DefaultMaxTxSize)

const manyValues = 70

func shortPipeline(_ int, cfg *dbft.Config) { cfg.Pipeline = 1 }

func atOnce(t *testing.T, count int, call func(i int) error) {
	t.Helper()
	var calls errgroup.Group
	for i := range count {
		calls.Go(func() error { return call(i) })
	}
	check(t, calls.Wait())
}

// broadcastMany has the nodes run manyValues broadcasts of member 0, one by one.
func broadcastMany(t *testing.T, nodes []*dbft.Node) {
	if testing.Short() {
		t.Skip("moves hundreds of megabytes")
	}
	ctx := testContext(t)
	for slot := range uint64(manyValues) {
		atOnce(t, len(nodes), func(i int) error {
			_, err := nodes[i].Broadcast(ctx, slot, 0, bulky)
			return err
		})
	}
}

func checkNobodyIsBlamed(t *testing.T, cluster *dbft.Local) {
	for i, node := range cluster.Nodes {
		for k, m := range node.Status().Members {
			if len(m.Faults) > 0 {
				t.Errorf("node %d blames member %d for %v", i, k, m.Faults)
			}
		}
	}
}

func TestARestartAfterManyLargeValuesKeepsTheLinks(t *testing.T) {
	cluster := startLocal(t, 2, durable(t), shortPipeline)
	broadcastMany(t, cluster.Nodes)
	check(t, cluster.Close())
	for i := range cluster.Nodes {
		check(t, cluster.Restart(t.Context(), i))
	}
	commit(t, cluster.Nodes[0], numbered("tx", 1)...)
	checkNobodyIsBlamed(t, cluster)
}

func TestALateMemberFetchesManyLargeValues(t *testing.T) {
	cluster, ctx := startLocal(t, 4, shortPipeline), testContext(t)
	broadcastMany(t, cluster.Nodes[:3])
	atOnce(t, manyValues, func(slot int) error {
		_, err := cluster.Nodes[3].Broadcast(ctx, uint64(slot), 0, nil)
		return err
	})
	checkNobodyIsBlamed(t, cluster)
}

func TestSlotsThatThePeersHaveRetiredFailAndCostNothing(t *testing.T) {
	cluster, ctx := startLocal(t, 4), testContext(t)
	const retired, kept = 20, 256
	propose := func(nodes int, slot uint64) {
		atOnce(t, nodes, func(i int) error {
			_, err := cluster.Nodes[i].Propose(ctx, slot, []byte("v"))
			return err
		})
	}
	for slot := range uint64(retired + kept) {
		propose(3, slot)
	}
	check(t, cluster.Restart(ctx, 3)) // so that its first call comes before its links
	for slot := range uint64(retired) {
		if _, err := cluster.Nodes[3].Propose(ctx, slot, bulky); !errors.Is(err, dbft.ErrSlotRetired) {
			t.Fatalf("slot %d: %v", slot, err)
		}
	}
	propose(4, retired+kept)
}
