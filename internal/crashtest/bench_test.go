package crashtest

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/dbft/dbft"
)

// BenchmarkCatchUp lets four durable nodes commit 500,000 transactions of 256 bytes
// at their peak, then three as many again, and times the fourth from its start
// until it has them all.
func BenchmarkCatchUp(b *testing.B) {
	const behind = 500_000
	ctx := b.Context()
	cluster := startDurable(b, nil)
	must(b, flood(ctx, cluster.Nodes, behind/10)) // warm-up

	var committing, catchingUp time.Duration
	for b.Loop() {
		start := time.Now()
		must(b, flood(ctx, cluster.Nodes, behind))
		committing += time.Since(start)

		must(b, cluster.Nodes[3].Close())
		must(b, flood(ctx, cluster.Nodes[:3], behind))
		last, err := cluster.Nodes[0].Submit(ctx, []byte("last"))
		must(b, err)

		start = time.Now()
		must(b, cluster.Restart(ctx, 3))
		for block, err := range cluster.Nodes[3].Blocks(patient(b), last.Height) {
			if must(b, err); block.Hash != last.BlockHash {
				b.Fatal("the node caught up with another chain")
			}
			break
		}
		catchingUp += time.Since(start)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(b.N)*behind/committing.Seconds(), "commit-tx/s")
	b.ReportMetric(float64(b.N)*behind/catchingUp.Seconds(), "catch-up-tx/s")
}

// BenchmarkChainLength has a cluster commit 200,000 transactions of 256 bytes, and
// then up to ten times as many. At each length it times the start of one node
// alone, and weighs the process's heap while that node runs.
func BenchmarkChainLength(b *testing.B) {
	ctx, cluster, committed := b.Context(), startDurable(b, nil), 0
	for _, length := range []int{200_000, 2_000_000} {
		must(b, flood(ctx, cluster.Nodes, length-committed))
		committed = length
		last, err := cluster.Nodes[0].Submit(ctx, []byte("so that both chains end alike"))
		must(b, err)
		awaitHeight(b, cluster.Nodes[3], last.Height)
		restartAll(b, cluster) // drops the caches of the nodes that stay closed
		must(b, cluster.Close())

		b.Run(fmt.Sprint("txs=", length), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				b.StopTimer()
				must(b, cluster.Nodes[3].Close())
				b.StartTimer()
				must(b, cluster.Restart(ctx, 3))
			}
			var stats runtime.MemStats
			runtime.GC()
			runtime.GC() // empties the pools too
			runtime.ReadMemStats(&stats)
			b.ReportMetric(float64(stats.HeapAlloc), "heap-B")
			b.ReportMetric(float64(cluster.Nodes[3].Status().Height), "blocks")
		})
		restartAll(b, cluster)
	}
}

func restartAll(b *testing.B, cluster *dbft.Local) {
	for i := range members {
		must(b, cluster.Restart(b.Context(), i))
	}
}
