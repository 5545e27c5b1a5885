package test

import (
	"flag"
	"runtime/metrics"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/bench"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
)

// Each benchmark of this file is one run of four durable nodes, so give -benchtime 1x.
var (
	retainFlag = flag.Int64("retain", 256, "what the nodes retain, in MiB")
	stateFlag  = flag.Int64("state", 64, "the size of the application's state, in MiB")
	rateFlag   = flag.Int("rate", 4000, "the steady load beside a large state, in transactions of 256 bytes a second")
	pairsFlag  = flag.Int("pairs", 5, "how often two cases take turns")
)

func fullLoadOrder(b *testing.B, retain int64) bench.OrderConfig {
	return bench.OrderConfig{Cluster: bench.OrderCluster{N: 4, Dir: b.TempDir()}, Retain: retain, Duration: *durationFlag}
}

// BenchmarkRetainLevels runs at full load for -duration.
func BenchmarkRetainLevels(b *testing.B) {
	cfg := fullLoadOrder(b, *retainFlag*mib)
	cfg.Measuring = func() func() {
		var watching sync.WaitGroup
		watching.Go(func() { watchLevels(b, func() {}) })
		return watching.Wait
	}
	result, err := bench.Order(b.Context(), cfg)
	must(b, err)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(result.TxPerS, "tx/s")
	b.ReportMetric(result.PeakFolderMiB, "folder-MiB")
	b.ReportMetric(result.Transactions*256/mib, "chain-MiB")
	b.ReportMetric(result.PeakMiBPerNode, "peak-MiB/node")
}

// BenchmarkRetainThroughput has runs of -duration with and without Retain take turns, since a long one
// without it would fill the disk. Each warms up for half as long, in which pruning must begin.
func BenchmarkRetainThroughput(b *testing.B) {
	var runs [2][]bench.OrderResult
	for turn := range 2 * *pairsFlag {
		prunes := (turn + turn/2) % 2 // each goes first as often
		cfg := fullLoadOrder(b, int64(prunes)**retainFlag*mib)
		cfg.Warmup = cfg.Duration / 2
		result, err := bench.Order(b.Context(), cfg)
		must(b, err)
		if warm := result.TxPerS * 256 * cfg.Warmup.Seconds(); warm < float64(cfg.Retain) {
			b.Errorf("the warm-up wrote about %.0f MiB, too little to prune: raise -duration", warm/mib)
		}
		b.Logf("retain %d MiB: %.0f tx/s", cfg.Retain/mib, result.TxPerS)
		runs[prunes] = append(runs[prunes], result)
	}
	without, with := bench.MedianOrder(runs[0]), bench.MedianOrder(runs[1])
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(without.TxPerS, "keeping-tx/s")
	b.ReportMetric(with.TxPerS, "pruning-tx/s")
	b.ReportMetric(without.CPUMicrosPerTx, "keeping-cpu-µs/tx")
	b.ReportMetric(with.CPUMicrosPerTx, "pruning-cpu-µs/tx")
	b.ReportMetric(100*with.TxPerS/without.TxPerS, "%-of-keeping")
}

// peakMemory returns the most MiB that the process holds, garbage included, until a condition is met.
func peakMemory(c *harness.Cluster, what string, met func() bool) (peak float64) {
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	c.Await(what, func() bool {
		metrics.Read(samples)
		peak = max(peak, float64(samples[0].Value.Uint64()-samples[1].Value.Uint64())/mib)
		return met()
	})
	return peak
}

// BenchmarkSnapshotLatency offers -rate until the chain is long enough for its first snapshot, which
// all four nodes then write at once, on the same cores and disk. The memory is that of all four.
func BenchmarkSnapshotLatency(b *testing.B) {
	all, bytesPerS := harness.Range(0, 4), float64(*rateFlag*256)
	c := harness.Start(b, len(all), harness.Ballasted(b.TempDir, *retainFlag*mib, *stateFlag*mib))
	must(b, c.AwaitLinks())
	hasBegun := func() bool {
		return slices.ContainsFunc(all, func(i int) bool { return c.Tally(i).Snapshots.Load() > 0 })
	}
	var usual, writing testbed.Histogram
	warm := time.Now().Add(time.Second)
	stop := c.Offer(bytesPerS, all, func(due time.Time) {
		if hasBegun() {
			writing.Add(time.Since(due), 1)
		} else if due.After(warm) {
			usual.Add(time.Since(due), 1)
		}
	})
	before, began := peakMemory(c, "a snapshot begins", hasBegun), time.Now()
	peak := peakMemory(c, "all have written it", func() bool {
		return !slices.ContainsFunc(c.Nodes, func(n *dbft.Node) bool { return n.Status().SnapshotHeight == 0 })
	})
	b.ReportMetric(time.Since(began).Seconds(), "snapshot-s")
	stop()
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(before, "usual-MiB")
	b.ReportMetric(peak-before, "snapshot-extra-MiB")
	b.ReportMetric(usual.Milliseconds(0.5), "usual-p50-ms")
	b.ReportMetric(usual.Milliseconds(0.99), "usual-p99-ms")
	b.ReportMetric(writing.Milliseconds(0.5), "writing-p50-ms")
	b.ReportMetric(writing.Milliseconds(0.99), "writing-p99-ms")
	b.ReportMetric(writing.Milliseconds(0.99)/usual.Milliseconds(0.99), "p99/usual")
}

// startLongChain commits so many transactions or more. It ends just after a snapshot that all members
// have, because the blocks after that cost a rejoining member the same however long the chain is.
func startLongChain(b *testing.B, txs uint64) *harness.Cluster {
	var begun [4]atomic.Uint64 // the height of each member's last snapshot
	c := harness.Start(b, len(begun), harness.Ballasted(b.TempDir, *retainFlag*mib, *stateFlag*mib), func(i int, cfg *dbft.Config) {
		tally := cfg.App.(*harness.Tally)
		tally.BeforeSnapshot = func() { begun[i].Store(tally.Applied()) }
	})
	for isDone := false; !isDone; {
		before := c.Nodes[0].Status().Height
		c.Grow(0, mib)
		after := c.Commit(0, "after this block, a snapshot that was due has begun").Height
		isDone = true
		for i := range begun {
			s := c.AwaitStatus(i, "it is written", func(s dbft.Status) bool { return s.Applied >= after && s.SnapshotHeight >= begun[i].Load() })
			isDone = isDone && s.SnapshotHeight >= before && s.FirstHeight > 1 && s.Txs >= txs
		}
	}
	c.GrowUntilPruned()
	return c
}

// BenchmarkRejoin has two clusters with the same -state. One's chain is just long enough to be pruned, and
// the other's ten times that. In turns a member of each is wiped, and timed until it has committed a transaction.
func BenchmarkRejoin(b *testing.B) {
	const wiped = 3
	var clusters [2]*harness.Cluster
	var txs [2]uint64
	for i := range clusters {
		clusters[i] = startLongChain(b, 10*txs[0])
		txs[i] = clusters[i].Nodes[0].Status().Txs
	}
	var took [2]testbed.Histogram
	for range *pairsFlag {
		for i, c := range clusters {
			c.Wipe(wiped)
			began := time.Now()
			c.Start(wiped).Commit(wiped, "rejoined")
			took[i].Add(time.Since(began), 1)
			if b.Logf("%d transactions: %v", txs[i], time.Since(began)); c.Tally(wiped).Restores.Load() == 0 {
				b.Fatal("it has rejoined without a snapshot")
			}
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(txs[1])/float64(txs[0]), "chain/short")
	b.ReportMetric(took[0].Milliseconds(0.5), "short-ms")
	b.ReportMetric(took[1].Milliseconds(0.5), "long-ms")
	b.ReportMetric(took[1].Milliseconds(0.5)/took[0].Milliseconds(0.5), "long/short")
}
