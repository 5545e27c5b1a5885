package test

import (
	"context"
	"flag"
	"fmt"
	"iter"
	"runtime"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
)

// Siege, FarMember, Soak and Change are each one run, so give them -benchtime 1x.
var (
	durationFlag = flag.Duration("duration", 20*time.Second, "the length of each benchmark's run")
	sizeFlag     = flag.Int("size", 32, "the size of the soak's transactions, which fill the disk")
)

// watch lets the cluster run, and reports its levels and its throughput.
func watch(b *testing.B, c *cluster) {
	began := time.Now()
	watchLevels(b, func() { must(b, context.Cause(c.Context())) })
	b.ReportMetric(float64(c.finish(c.correct()...))/time.Since(began).Seconds(), "tx/s")
}

// watchLevels takes -duration, and reports the highest live heap and number of
// goroutines of the whole process, in the second quarter of that and in the last.
func watchLevels(b *testing.B, check func()) {
	var heap, goroutines [4]float64
	began := time.Now()
	for elapsed := time.Duration(0); elapsed < *durationFlag; elapsed = time.Since(began) {
		check()
		quarter := elapsed * 4 / *durationFlag
		heap[quarter] = max(heap[quarter], float64(liveHeap())/mib)
		goroutines[quarter] = max(goroutines[quarter], float64(runtime.NumGoroutine()))
		time.Sleep(50 * time.Millisecond)
	}
	b.ReportMetric(heap[1], "early-MiB")
	b.ReportMetric(heap[3], "late-MiB")
	b.ReportMetric(goroutines[1], "early-goroutines")
	b.ReportMetric(goroutines[3], "late-goroutines")
}

// BenchmarkSiege gives the plateau of memory under each attack, on durable nodes.
func BenchmarkSiege(b *testing.B) {
	for _, s := range sieges {
		b.Run(string(s.behavior), func(b *testing.B) {
			harness.BenchEachSize(b, func(b *testing.B, n int) { watch(b, s.begin(b, n, testbed.QUIC, harness.Durable(b)).cluster) })
		})
	}
}

// BenchmarkFarMember gives the longest wait of a member 100 ms away, one way, from the rest.
func BenchmarkFarMember(b *testing.B) {
	harness.BenchEachSize(b, func(b *testing.B, n int) {
		c := startWithFarMember(b, n)
		watch(b, c)
		far := &c.clients[n-1]
		b.ReportMetric(float64(far.submitted.Load()), "far-txs")
		b.ReportMetric(time.Duration(far.worst.Load()).Seconds()*1000, "far-worst-ms")
	})
}

// BenchmarkSoak runs durable nodes at full load, each with a follower that has stopped reading.
func BenchmarkSoak(b *testing.B) {
	harness.BenchEachSize(b, func(b *testing.B, n int) {
		c := start(b, testbed.Config{N: n}, harness.Durable(b))
		c.submit(load{calls: fullLoad.calls, txs: fullLoad.txs, size: *sizeFlag}, c.all...)
		for _, node := range c.Nodes {
			next, stop := iter.Pull2(node.Blocks(b.Context(), 1))
			b.Cleanup(stop)
			_, err, _ := next()
			must(b, err)
		}
		watch(b, c)
	})
}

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
