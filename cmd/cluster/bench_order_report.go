package main

import (
	"fmt"
	"image/color"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"github.com/dbft/dbft/bench"
	"github.com/dbft/dbft/internal/lab/experiment"
)

type orderReport experiment.OrderReport

// setting describes in one line what was measured.
func (r *orderReport) setting() string {
	parts := []string{fmt.Sprintf("n=%d", r.N), r.Network, fmt.Sprintf("%d-byte transactions", r.Size), "no disk"}
	if r.Durable {
		parts[len(parts)-1] = "durable"
	}
	if r.Retain > 0 {
		parts = append(parts, fmt.Sprintf("%g MiB retained", float64(r.Retain)/(1<<20)))
	}
	if r.Faulty > 0 {
		parts = append(parts, fmt.Sprintf("%d %s", r.Faulty, r.Behavior))
	}
	if r.BandwidthMbit > 0 {
		parts = append(parts, fmt.Sprintf("%g Mbit/s uplinks", r.BandwidthMbit))
	}
	if r.Loaded > 0 {
		parts = append(parts, fmt.Sprintf("%d loaded", r.Loaded))
	}
	if r.DelayMS > 0 {
		parts = append(parts, fmt.Sprintf("%g ms one way", r.DelayMS))
	}
	if r.Latency != "" {
		parts = append(parts, "delays of "+r.Latency)
	}
	if r.FarMS > 0 {
		parts = append(parts, fmt.Sprintf("node %d is %g ms further", r.N-1, r.FarMS))
	}
	if len(r.Runs) > 1 {
		parts = append(parts, fmt.Sprintf("medians of %d runs", len(r.Runs)))
	}
	return strings.Join(parts, ", ")
}

func (r *orderReport) print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "setting\t%s\n", r.setting())
	fmt.Fprintf(w, "load\tup to %s in flight", grouped(r.Inflight))
	if r.Offered > 0 {
		fmt.Fprintf(w, ", %s tx/s offered", grouped(r.Offered))
	}
	fmt.Fprintf(w, "\nthroughput\t%s tx/s", grouped(r.TxPerS))
	if len(r.Runs) > 1 {
		var rates []float64
		for _, run := range r.Runs {
			rates = append(rates, run.TxPerS)
		}
		fmt.Fprintf(w, " (%s to %s)", grouped(slices.Min(rates)), grouped(slices.Max(rates)))
	}
	if r.LinkLimitTxPerS > 0 {
		fmt.Fprintf(w, "\nlink limit\t%s tx/s (%.0f MB/s); reached %.1f%%", grouped(r.LinkLimitTxPerS), r.LinkBytesPerS/1e6, 100*r.LinkLimitShare)
	}
	if r.BandwidthMbit > 0 {
		fmt.Fprintf(w, "\nuplink\t%.1f%% of a loaded node's carries committed payload", 100*r.UplinkShare)
	}
	if r.N > 1 {
		fmt.Fprintf(w, "\nsent\t%.3f bytes for each byte committed and each peer", r.BytesSentPerByte)
	}
	fmt.Fprintf(w, "\nlatency\t%.2f ms median, %.2f ms p99, %.2f ms at most\n", r.P50MS, r.P99MS, r.MaxMS)
	if r.FarMS > 0 {
		fmt.Fprintf(w, "far node\t%.2f ms median, %.2f ms at most\n", r.FarP50MS, r.FarMaxMS)
	}
	fmt.Fprintf(w, "cost\t%.2f µs of CPU a transaction, %.0f MiB a node at the peak\n", r.CPUMicrosPerTx, r.PeakMiBPerNode)
	if r.Durable {
		fmt.Fprintf(w, "disk\t%.0f MiB in the largest folder at the peak\n", r.PeakFolderMiB)
	}
	fmt.Fprintf(w, "heights\t%s in %.1f s, one every %.2f ms\n", grouped(r.Heights), r.Seconds, r.MSPerHeight)
	fmt.Fprintf(w, "a height\t%s votes, %s frames, %s packets, %s bytes\n",
		grouped(r.VotesPerHeight), grouped(r.FramesPerHeight), grouped(r.PacketsPerHeight), grouped(r.BytesPerHeight))
	if err := w.Flush(); err != nil || len(r.Sweep) == 0 {
		return err
	}

	w = tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprint(w, "\noffered tx/s\ttx/s\tmedian ms\tp99 ms\t\n")
	for _, point := range r.Sweep {
		fmt.Fprintf(w, "%s\t%s\t%.2f\t%.2f\t\n", grouped(point.Offered), grouped(point.TxPerS), point.P50MS, point.P99MS)
	}
	return w.Flush()
}

// plot draws the sweep's latency against its throughput, with the peak as its last point.
func (r *orderReport) plot(path string) error {
	p := plot.New()
	p.Title.Text = r.setting()
	p.X.Label.Text, p.Y.Label.Text = "throughput (thousand tx/s)", "latency (ms)"
	p.X.Tick.Marker, p.Y.Tick.Marker = plot.TickerFunc(shortTicks), plot.TickerFunc(shortTicks)
	p.Legend.Top, p.Legend.Left = true, true
	p.Add(plotter.NewGrid())
	for _, series := range []struct {
		name    string
		color   color.RGBA
		shape   draw.GlyphDrawer
		latency func(bench.OrderResult) float64
	}{
		{"99th percentile", color.RGBA{213, 94, 0, 255}, draw.PyramidGlyph{}, func(r bench.OrderResult) float64 { return r.P99MS }},
		{"median", color.RGBA{0, 114, 178, 255}, draw.CircleGlyph{}, func(r bench.OrderResult) float64 { return r.P50MS }},
	} {
		var points plotter.XYs
		for _, result := range append(slices.Clone(r.Sweep), r.OrderResult) {
			points = append(points, plotter.XY{X: result.TxPerS / 1000, Y: series.latency(result)})
		}
		line, marks, err := plotter.NewLinePoints(points)
		if err != nil {
			return err
		}
		line.Color, marks.Color, marks.Shape = series.color, series.color, series.shape
		p.Add(line, marks)
		p.Legend.Add(series.name, line, marks)
	}
	p.X.Min, p.Y.Min = 0, 0
	p.X.Max, p.Y.Max = 1.05*p.X.Max, 1.05*p.Y.Max
	return p.Save(20*vg.Centimeter, 12*vg.Centimeter, path)
}

// shortTicks are the default ones, without their trailing zeros.
func shortTicks(lowest, highest float64) []plot.Tick {
	ticks := plot.DefaultTicks{}.Ticks(lowest, highest)
	for i, tick := range ticks {
		if !tick.IsMinor() {
			ticks[i].Label = fmt.Sprintf("%.6g", tick.Value)
		}
	}
	return ticks
}
