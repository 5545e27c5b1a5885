package test

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
)

// flood commits count transactions of 256 bytes through some members, keeping their pools full.
func (c *cluster) flood(count int, members ...int) {
	c.submit(load{calls: 128, txs: floodStep, size: 256, total: count / len(members)}, members...)
	c.running.Wait()
}

// floodStep is the number of transactions in one call of Enqueue.
const floodStep = 500

// BenchmarkCatchUp lets four durable nodes commit 500,000 transactions of 256 bytes
// at their peak, then three as many again, and times the fourth from its start
// until it has them all.
func BenchmarkCatchUp(b *testing.B) {
	const behind = 500_000
	c := start(b, testbed.Config{N: 4}, harness.Durable(b))
	c.flood(behind/10, c.all...) // warm-up

	var committing, catchingUp time.Duration
	for b.Loop() {
		start := time.Now()
		c.flood(behind, c.all...)
		committing += time.Since(start)

		c.Stop(3)
		c.flood(behind, 0, 1, 2)
		last := max(c.Applied(0), c.Applied(1), c.Applied(2))

		start = time.Now()
		c.Start(3)
		for _, err := range c.Nodes[3].Blocks(patient(b), last) {
			must(b, err)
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
	c := start(b, testbed.Config{N: 4}, harness.Durable(b))
	committed := 0
	for _, length := range []int{200_000, 2_000_000} {
		for _, i := range c.all {
			c.Restart(i)
		}
		c.flood(length-committed, c.all...)
		committed = length
		// Start-up reads the end of the chain, which is to be alike at both lengths.
		c.flood(floodStep, 3)
		c.Stop(c.all...)

		b.Run(fmt.Sprint("txs=", length), func(b *testing.B) {
			b.ReportAllocs()
			var held float64
			for b.Loop() {
				b.StopTimer()
				before := heapInUse()
				b.StartTimer()
				node, err := dbft.Start(b.Context(), c.Configs[3])
				must(b, err)
				height := node.Status().Height
				b.StopTimer()
				held += heapInUse() - before
				b.ReportMetric(float64(height), "blocks")
				must(b, node.Close())
				b.StartTimer()
			}
			b.ReportMetric(held/float64(b.N), "held-B")
		})
	}
}

func heapInUse() float64 {
	runtime.GC()
	runtime.GC() // empties the pools too
	return float64(liveHeap())
}
