package bench

import (
	"bytes"
	"compress/flate"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestOrderMeasuresARealCluster(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for name, cfg := range map[string]OrderConfig{
		"durable":       {Cluster: OrderCluster{N: 4, Dir: dir}, Inflight: 100},
		"one in flight": {Cluster: OrderCluster{N: 4, Delay: 2 * time.Millisecond}, Inflight: 1},
		"a crash":       {Cluster: OrderCluster{N: 4, Faulty: 1, Behavior: "crash"}, Inflight: 2},
		"fixed rate":    {Cluster: OrderCluster{N: 4, Faulty: 1, Behavior: "flip", Network: "memory"}, Rate: 1000},
	} {
		t.Run(name, func(t *testing.T) {
			cfg.Duration, cfg.Warmup = 100*time.Millisecond, time.Millisecond
			r, err := Order(t.Context(), cfg)
			harness.Must(t, err)
			// Each transaction crosses three links, in a height of four message delays.
			if r.Seconds < 0.1 || r.TxPerS <= 0 || r.P50MS <= float64(4*cfg.Cluster.Delay.Milliseconds()) || r.P99MS < r.P50MS ||
				r.VotesPerHeight < 12 || r.FramesPerHeight <= 0 || r.PeakMiBPerNode <= 0 {
				t.Errorf("implausible: %+v", r)
			}
		})
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left %v behind (%v)", left, err)
	}
}

func TestOrderTimesTheFarNodeApart(t *testing.T) {
	t.Parallel()
	cluster := OrderCluster{N: 4, Network: "memory", Far: 100 * time.Millisecond}
	r, err := Order(t.Context(), OrderConfig{Cluster: cluster, Inflight: 30, Warmup: 1, Duration: 100 * time.Millisecond})
	if err != nil || r.FarP50MS < 100 || r.FarMaxMS < r.FarP50MS || r.P50MS <= 0 {
		t.Errorf("got %+v, %v", r, err)
	}
}

func TestOrderMeterCountsAFarTransactionThatStarves(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := newOrderMeter(OrderConfig{Cluster: OrderCluster{N: 2, Far: time.Second}, Warmup: 1, Duration: time.Second}.withDefaults())
		m.begin()
		near, far := newPayloads(0, m.cfg.Size), newPayloads(1, m.cfg.Size)
		commit := func(p *payloads) {
			count, _ := m.take(p.client, 1000)
			b := blockOf(p.next(count)...)
			b.Batches[0].Proposer = p.client
			harness.Must(t, errors.Join(m.confirm(b), m.settle(b)))
		}
		for m.last == nil {
			time.Sleep(10 * time.Millisecond)
			commit(near)
		}
		time.Sleep(time.Second)
		commit(far)
		if r := m.result(); r.FarMaxMS != 2000 || r.MaxMS != 0 {
			t.Errorf("got %+v", r)
		}
	})
}

func TestOrderKeepsWithinTheUplinks(t *testing.T) {
	for _, loaded := range []int{1, 4} {
		synctest.Test(t, func(t *testing.T) {
			defer time.Sleep(2 * time.Second) // for the actors' dead letters
			cluster := OrderCluster{N: 4, Network: "memory", Bandwidth: 2, Delay: 10 * time.Millisecond}
			r, err := Order(t.Context(), OrderConfig{Cluster: cluster, Loaded: loaded})
			if err != nil || r.UplinkShare < 0.7 || r.UplinkShare > 1 || r.BytesSentPerByte < 1 || r.BytesSentPerByte > 1.15 {
				t.Errorf("%d loaded: got %+v, %v", loaded, r, err)
			}
		})
	}
}

// Each of two nodes commits what its uplink carries, in batches of 4 and of 7 seconds.
func TestOrderMeterCountsNoSlowBatchInPart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size, txPerS = 1250, 100
		m := newOrderMeter(OrderConfig{Cluster: OrderCluster{N: 2, Bandwidth: 1}, Size: size, Inflight: 14 * txPerS}.withDefaults())
		m.begin()
		clients := []*payloads{newPayloads(0, size), newPayloads(1, size)}
		for second := 1; m.last == nil; second++ {
			time.Sleep(time.Second)
			for client, seconds := range []int{4, 7} {
				if second%seconds == 0 {
					count, _ := m.take(client, seconds*txPerS)
					b := blockOf(clients[client].next(count)...)
					b.Batches[0].Proposer = client
					if err := errors.Join(m.confirm(b), m.settle(b)); err != nil {
						t.Fatal(err)
					}
				}
			}
		}
		if r := m.result(); r.UplinkShare != 1 || r.TxPerS != 2*txPerS {
			t.Errorf("got %+v", r)
		}
	})
}

func TestOrderStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	cfg := OrderConfig{Cluster: OrderCluster{N: 4}, Inflight: 8, Warmup: 1, Duration: time.Hour}
	cfg.Measuring = func() func() { cancel(); return func() {} }
	if _, err := Order(ctx, cfg); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestOrderPayloadsAreDistinctAndIncompressible(t *testing.T) {
	for _, size := range []int{stampSize, 256} {
		var all, packed bytes.Buffer
		seen := make(map[string]bool)
		for client := range 4 {
			p := newPayloads(client, size)
			for range 10 {
				for _, tx := range p.next(100) {
					seen[string(tx.Data)] = true
					all.Write(tx.Data)
				}
			}
		}
		w, _ := flate.NewWriter(&packed, flate.BestCompression)
		if _, err := w.Write(all.Bytes()); err != nil || w.Close() != nil {
			t.Fatal(err)
		}
		if len(seen) != 4000 || packed.Len() < all.Len() {
			t.Errorf("size %d: %d of 4000 are distinct, and %d bytes pack into %d", size, len(seen), all.Len(), packed.Len())
		}
	}
}

// meterOfOne returns the meter of a lone node, and its client's transactions.
func meterOfOne(cfg OrderConfig) (*orderMeter, *payloads) {
	cfg.Cluster.N = 1
	m := newOrderMeter(cfg.withDefaults())
	m.begin()
	return m, newPayloads(0, m.cfg.Size)
}

func blockOf(txs ...dbft.Tx) *dbft.Block {
	b := &dbft.Block{Batches: []dbft.Batch{{Txs: len(txs)}}}
	for _, tx := range txs {
		b.Txs = append(b.Txs, tx.Data)
	}
	return b
}

func TestOrderMeterCatchesWrongLogs(t *testing.T) {
	for name, order := range map[string][]int{"lost": {0, 2}, "repeated": {0, 0}, "swapped": {1, 0}, "never sent": {0, 1, 2, 3}} {
		m, p := meterOfOne(OrderConfig{})
		m.take(0, 3)
		made := p.next(4)
		var txs []dbft.Tx
		for _, i := range order {
			txs = append(txs, made[i])
		}
		if m.confirm(blockOf(txs...)) == nil {
			t.Errorf("a %s transaction passed", name)
		}
	}
}

func TestOrderMeterLeavesOutTheWarmUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, p := meterOfOne(OrderConfig{Inflight: 50, Warmup: 8 * time.Second, Duration: time.Second})
		for height := 1; m.last == nil; height++ {
			count, _ := m.take(0, 1000)
			if time.Sleep(10 * time.Millisecond); height <= 8 {
				time.Sleep(time.Second)
			}
			harness.Must(t, m.confirm(blockOf(p.next(count)...)))
		}
		if r := m.result(); r.TxPerS != 5000 || r.MaxMS != 10 || r.Heights != 100 || r.MSPerHeight != 10 {
			t.Errorf("got %+v", r)
		}
	})
}

func TestOrderMeterCountsLatencyFromTheDueTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, p := meterOfOne(OrderConfig{Rate: 100, Warmup: 1, Duration: time.Second})
		// Each block commits at once, but before the second the client stalls.
		for _, stall := range []time.Duration{time.Millisecond, time.Second} {
			time.Sleep(stall)
			count, _ := m.take(0, 1000)
			harness.Must(t, m.confirm(blockOf(p.next(count)...)))
		}
		if r := m.result(); r.Transactions != 100 || r.MaxMS != 991 || r.P50MS < 491 || r.P50MS > 496 {
			t.Errorf("got %+v", r)
		}
		if count, pause := m.take(0, 1000); count != 0 || pause.Round(time.Microsecond) != 9*time.Millisecond {
			t.Errorf("%d more are due, and the next in %v", count, pause)
		}
	})
}

func TestOrderMeterWaitsForTheSlowestNode(t *testing.T) {
	m, p := meterOfOne(OrderConfig{Inflight: 1, Size: 1 << 20})
	var unsettled []*dbft.Block
	for count, _ := m.take(0, 1); count > 0; count, _ = m.take(0, 1) {
		unsettled = append(unsettled, blockOf(p.next(1)...))
		if err := m.confirm(unsettled[len(unsettled)-1]); err != nil || len(unsettled)<<20 > m.cfg.history()/2 {
			t.Fatalf("%d MiB ahead of the slowest node: %v", len(unsettled), err)
		}
	}
	drained := m.drain()
	for _, b := range unsettled {
		select {
		case <-drained:
			t.Fatal("drained before the slowest node has all blocks")
		default:
			_ = m.settle(b)
		}
	}
	<-drained
	if count, _ := m.take(0, 1); count != 1 {
		t.Error("the load does not resume")
	}
}

func TestMedianOrder(t *testing.T) {
	runs := []OrderResult{{TxPerS: 1, P99MS: 9}, {TxPerS: 70, P99MS: 1}, {TxPerS: 3, P99MS: 20}}
	if odd, even := MedianOrder(runs), MedianOrder(runs[:2]); odd.TxPerS != 3 || odd.P99MS != 9 || even.P99MS != 5 {
		t.Errorf("of three %+v, and of two %+v", odd, even)
	}
}

func BenchmarkOrder(b *testing.B) {
	for _, n := range []int{4, 16} {
		for _, durable := range []bool{false, true} {
			b.Run(fmt.Sprintf("n=%d/durable=%v", n, durable), func(b *testing.B) {
				cfg := OrderConfig{Cluster: OrderCluster{N: n}, Duration: 3 * time.Second}
				if durable {
					cfg.Cluster.Dir = b.TempDir()
				}
				var runs []OrderResult
				for b.Loop() {
					r, err := Order(b.Context(), cfg)
					harness.Must(b, err)
					runs = append(runs, r)
				}
				r := MedianOrder(runs)
				b.ReportMetric(1e9/r.TxPerS, "ns/op")
				b.ReportMetric(r.TxPerS, "tx/s")
				b.ReportMetric(r.P50MS, "p50-ms")
				b.ReportMetric(r.CPUMicrosPerTx, "cpu-µs/tx")
			})
		}
	}
}

func BenchmarkOrderPayloads(b *testing.B) {
	p := newPayloads(0, 256)
	b.SetBytes(1000 * 256)
	for b.Loop() {
		p.next(1000)
	}
}

func TestOrderPrunesAndWeighsTheFolders(t *testing.T) {
	t.Parallel()
	cfg := OrderConfig{Cluster: OrderCluster{N: 1}, Retain: 64 << 10, Size: 16 << 10, Inflight: 1, Warmup: 1, Duration: 1}
	if err := cfg.Check(); !errors.Is(err, dbft.ErrConfig) {
		t.Errorf("without a folder: %v", err)
	}
	cfg.Cluster.Dir = t.TempDir()
	cfg.Measuring = func() func() {
		harness.Eventually(t, "the node takes a snapshot", func() bool {
			paths, _ := filepath.Glob(filepath.Join(cfg.Cluster.Dir, "*", "node0", "data", "snapshots", "*-*"))
			return len(paths) > 0
		})
		return func() {}
	}
	if r, err := Order(t.Context(), cfg); err != nil || r.PeakFolderMiB <= 0 {
		t.Errorf("got %+v, %v", r, err)
	}
}
