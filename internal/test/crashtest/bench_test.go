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
// alone, and weighs the heap that the node then holds.
func BenchmarkChainLength(b *testing.B) {
	var alone dbft.Config
	cluster := startDurable(b, nil)
	ctx, committed := b.Context(), 0
	for _, length := range []int{200_000, 2_000_000} {
		for i := range members {
			must(b, cluster.Restart(ctx, i, func(cfg *dbft.Config) { alone = *cfg }))
		}
		must(b, flood(ctx, cluster.Nodes, length-committed))
		committed = length
		// Start-up reads the end of the chain, which is to be alike at both lengths.
		must(b, flood(ctx, cluster.Nodes[members-1:], floodStep))
		must(b, cluster.Close())

		b.Run(fmt.Sprint("txs=", length), func(b *testing.B) {
			b.ReportAllocs()
			var held float64
			for b.Loop() {
				b.StopTimer()
				before := liveHeap()
				b.StartTimer()
				node, err := dbft.Start(ctx, alone)
				must(b, err)
				height := node.Status().Height
				b.StopTimer()
				held += liveHeap() - before
				b.ReportMetric(float64(height), "blocks")
				must(b, node.Close())
				b.StartTimer()
			}
			b.ReportMetric(held/float64(b.N), "held-B")
		})
	}
}

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // empties the pools too
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}
