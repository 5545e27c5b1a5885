package test

import (
	"context"
	"flag"
	"fmt"
	"iter"
	"runtime"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
)

// Each benchmark of this file is one run of a set length, so give -benchtime 1x.
var (
	durationFlag = flag.Duration("duration", 20*time.Second, "the length of each benchmark's run")
	sizeFlag     = flag.Int("size", 32, "the size of the soak's transactions, which fill the disk")
)

func benchEachSize(b *testing.B, bench func(b *testing.B, n int)) {
	for _, n := range []int{4, 7} {
		b.Run(fmt.Sprint("n=", n), func(b *testing.B) {
			bench(b, n)
			b.ReportMetric(0, "ns/op")
		})
	}
}

// watch lets the cluster run, and reports the highest live heap and number of
// goroutines of the whole process, in the run's second quarter and in its last.
func watch(b *testing.B, c *cluster) {
	var heap, goroutines [4]float64
	began := time.Now()
	for elapsed := time.Duration(0); elapsed < *durationFlag; elapsed = time.Since(began) {
		must(b, context.Cause(c.Context()))
		quarter := elapsed * 4 / *durationFlag
		heap[quarter] = max(heap[quarter], float64(liveHeap())/mib)
		goroutines[quarter] = max(goroutines[quarter], float64(runtime.NumGoroutine()))
		time.Sleep(50 * time.Millisecond)
	}
	b.ReportMetric(float64(c.finish(c.correct()...))/time.Since(began).Seconds(), "tx/s")
	b.ReportMetric(heap[1], "early-MiB")
	b.ReportMetric(heap[3], "late-MiB")
	b.ReportMetric(goroutines[1], "early-goroutines")
	b.ReportMetric(goroutines[3], "late-goroutines")
}

// BenchmarkSiege gives the plateau of memory under each attack, on durable nodes.
func BenchmarkSiege(b *testing.B) {
	for _, s := range sieges {
		b.Run(string(s.behavior), func(b *testing.B) {
			benchEachSize(b, func(b *testing.B, n int) { watch(b, s.begin(b, n, testbed.QUIC, harness.Durable(b)).cluster) })
		})
	}
}

// BenchmarkFarMember gives the longest wait of a member 100 ms away, one way, from the rest.
func BenchmarkFarMember(b *testing.B) {
	benchEachSize(b, func(b *testing.B, n int) {
		c := startWithFarMember(b, n)
		watch(b, c)
		far := &c.clients[n-1]
		b.ReportMetric(float64(far.submitted.Load()), "far-txs")
		b.ReportMetric(time.Duration(far.worst.Load()).Seconds()*1000, "far-worst-ms")
	})
}

// BenchmarkSoak runs durable nodes at full load, each with a follower that has stopped reading.
func BenchmarkSoak(b *testing.B) {
	benchEachSize(b, func(b *testing.B, n int) {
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
