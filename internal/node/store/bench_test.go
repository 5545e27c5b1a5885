package store

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// BenchmarkAppend appends one ECHO to real files, and retires the one before.
func BenchmarkAppend(b *testing.B) {
	for _, size := range []int{0, 256, 64 << 10, 1 << 20} {
		b.Run(fmt.Sprintf("payload=%d", size), func(b *testing.B) {
			d := mustOpen(b, b.TempDir(), Options{Create: true})
			g := &Group{Votes: []message.Message{newWorkload(1, size).propose(0)}}
			b.SetBytes(int64(size))
			b.ReportAllocs()
			for b.Loop() {
				g.Votes[0].Slot.Number++
				g.Marks.Floors[message.LaneLog] = g.Votes[0].Slot.Number
				must(b, d.Append(g))
			}
			must(b, d.Close())
		})
	}
}

// BenchmarkPruning appends blocks of 1 MiB to real files, and sweeps beside that as a node does.
func BenchmarkPruning(b *testing.B) {
	for _, retain := range []uint64{0, 128 << 20, 256 << 20} {
		b.Run(fmt.Sprintf("retain=%dMiB", retain>>20), func(b *testing.B) {
			d, w := mustOpen(b, b.TempDir(), Options{Create: true}), newWorkload(1, 1<<20)
			stop := sweepBeside(b, d)
			w.propose(0)
			block := *w.build()
			b.SetBytes(1 << 20)
			for b.Loop() {
				g := &Group{Blocks: []*chain.Block{&block}}
				if retain > 0 {
					g.Retention = Retention{UpTo: block.Height / 32 * 32, Bytes: retain}
				}
				must(b, d.Append(g))
				w.batches[0] = block.Batches[0]
				block = *w.build()
			}
			stop()
			must(b, d.Close())
		})
	}
}

// BenchmarkStartUp opens a chain, and one ten times as long. Both are longer than
// the part that start-up checks.
func BenchmarkStartUp(b *testing.B) {
	dir, w, opts := b.TempDir(), newWorkload(1, 256), Options{Create: true}
	for _, height := range []uint64{10_000, 100_000} {
		d := mustOpen(b, dir, opts)
		growChain(b, d, w, height)
		must(b, d.Close())
		b.Run(fmt.Sprintf("blocks=%d", height), func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				d := mustOpen(b, dir, opts)
				b.StopTimer()
				must(b, d.Close())
				b.StartTimer()
			}
			before := liveHeap()
			d := mustOpen(b, dir, opts)
			b.ReportMetric(liveHeap()-before, "held-B")
			must(b, d.Close())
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
