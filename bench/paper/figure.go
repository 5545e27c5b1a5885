package paper

import (
	"bytes"
	"fmt"
	"image/color"
	"math"
	"os"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"

	"github.com/dbft/dbft/internal/lab/faulty"
)

// figure is one image: a title over rows of two panels.
type figure struct {
	name, title, note string
	rows              [][2]panel
}

// panel is one pair of axes, with a series for each algorithm.
type panel struct {
	xLabel, yLabel string
	xTicks         []plot.Tick
	series         [2]series
	joined         bool // lines join the points
	diagonal       bool // both axes show the same quantity
}

// series is dots with whiskers.
type series struct {
	plotter.XYs
	plotter.YErrors
}

func (s *series) add(x, y, low, high float64) {
	s.XYs = append(s.XYs, plotter.XY{X: x, Y: y})
	s.YErrors = append(s.YErrors, struct{ Low, High float64 }{max(y-low, 0), max(high-y, 0)})
}

// The colours differ in lightness too, and the shapes differ, for readers who cannot tell hues apart.
var styles = [2]struct {
	name  string
	color color.Color
	shape draw.GlyphDrawer
}{
	{"Psync", color.RGBA{0, 90, 170, 255}, draw.CircleGlyph{}},
	{"Coin", color.RGBA{230, 120, 0, 255}, draw.BoxGlyph{}},
}

func (f figure) save(path string) error {
	const width, rowHeight, header, margin = 700, 210, 44, 8 // in points
	plots := make([][]*plot.Plot, len(f.rows))
	for i, row := range f.rows {
		for _, pan := range row {
			p, err := pan.plot()
			if err != nil {
				return fmt.Errorf("plotting %s: %w", f.name, err)
			}
			plots[i] = append(plots[i], p)
		}
	}
	image := vgimg.New(width, vg.Length(header+rowHeight*len(f.rows)))
	canvas := draw.New(image)
	tiles := draw.Tiles{Rows: len(f.rows), Cols: 2, PadTop: header, PadBottom: margin, PadLeft: margin, PadRight: 2 * margin, PadX: 3 * margin, PadY: margin}
	for i, row := range plot.Align(plots, tiles, canvas) {
		for j, tile := range row {
			plots[i][j].Draw(tile)
		}
	}
	style := plot.New().Title.TextStyle
	style.Font.Size = 14
	canvas.FillText(style, vg.Point{X: width / 2, Y: canvas.Max.Y - 4}, f.title)
	style.Font.Size = 10
	canvas.FillText(style, vg.Point{X: width / 2, Y: canvas.Max.Y - 23}, f.note)

	var buf bytes.Buffer
	if _, err := (vgimg.PngCanvas{Canvas: image}).WriteTo(&buf); err != nil {
		return err
	}
	return os.WriteFile(path, buf.Bytes(), 0o666)
}

func (pan panel) plot() (*plot.Plot, error) {
	p := plot.New()
	p.X.Label.Text, p.Y.Label.Text = pan.xLabel, pan.yLabel
	p.Legend.Top, p.Legend.Left, p.Legend.XOffs, p.Legend.Padding = true, true, 6, 2
	p.Legend.TextStyle.Font.Size, p.Legend.YPosition = 11, draw.PosCenter
	p.X.Tick.Marker, p.Y.Tick.Marker = plot.TickerFunc(evenTicks), plot.TickerFunc(evenTicks)
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = nil, color.Gray{Y: 225}
	p.Add(grid)
	for a, s := range pan.series {
		line, dots, err := plotter.NewLinePoints(s)
		if err != nil {
			return nil, err
		}
		whiskers, err := plotter.NewYErrorBars(s)
		if err != nil {
			return nil, err
		}
		style := styles[a]
		line.Color, whiskers.Color, dots.GlyphStyle = style.color, style.color, draw.GlyphStyle{Color: style.color, Radius: 3, Shape: style.shape}
		whiskers.Width = 0.6
		if pan.joined {
			p.Add(line)
		}
		p.Add(whiskers, dots)
		p.Legend.Add(style.name, dots)
	}
	pan.scale(p)
	return p, nil
}

// scale sets the axes, with room for the legend above the data.
func (pan panel) scale(p *plot.Plot) {
	const logAbove = 20 // the ratio at which the smaller values would merge with the axis
	if pan.diagonal {
		top := 1.1 * max(p.X.Max, p.Y.Max)
		p.X.Min, p.Y.Min, p.X.Max, p.Y.Max = 0, 0, top, top
		equal := plotter.NewFunction(func(x float64) float64 { return x })
		equal.Color, equal.Dashes = color.Gray{Y: 120}, []vg.Length{4, 3}
		p.Add(equal)
		p.Legend.Add("equal", equal)
		return
	}
	p.X.Tick.Marker = plot.ConstantTicks(pan.xTicks)
	gap := (p.X.Max - p.X.Min) / 25
	p.X.Min, p.X.Max = p.X.Min-gap, p.X.Max+gap
	if p.Y.Min > 0 && p.Y.Max/p.Y.Min > logAbove {
		p.Y.Label.Text += ", log scale"
		p.Y.Scale, p.Y.Tick.Marker = plot.LogScale{}, plot.TickerFunc(roundTicks)
		p.Y.Min, p.Y.Max = p.Y.Min/1.5, p.Y.Max*math.Pow(p.Y.Max/p.Y.Min, 0.3)
		return
	}
	p.Y.Min, p.Y.Max = 0, 1.3*p.Y.Max
}

// roundTicks marks the numbers that are 1, 2 or 5 times a power of ten.
func roundTicks(low, high float64) (ticks []plot.Tick) {
	for power := int(math.Floor(math.Log10(low))); math.Pow10(power) <= high; power++ {
		for _, digit := range []float64{1, 2, 5} {
			if v := digit * math.Pow10(power); v >= low && v <= high {
				ticks = append(ticks, tick(v))
			}
		}
	}
	return ticks
}

// evenTicks marks up to seven multiples of a round number, from zero.
func evenTicks(_, high float64) (ticks []plot.Tick) {
	step := roundTicks(high/7, high)[0].Value
	for i := 0.0; i*step <= high; i++ {
		ticks = append(ticks, tick(i*step))
	}
	return ticks
}

func tick(v float64) plot.Tick {
	return plot.Tick{Value: v, Label: strconv.FormatFloat(v, 'f', -1, 32)}
}

var behaviorTicks = []plot.Tick{
	{Value: 0, Label: "no fault"},
	{Value: 1, Label: "Byz1\nflip"},
	{Value: 2, Label: "Byz2\nmute"},
	{Value: 3, Label: "Byz3\nrandom coord."},
	{Value: 4, Label: "Byz4\ncoalition"},
}

func (r *Results) figures() (figures []figure) {
	for i, s := range r.stages {
		how := "simulated in virtual time"
		if s.mode == realTime {
			how = "real time over QUIC, delays injected"
		}
		figures = append(figures, figure{
			name:  fmt.Sprintf("%s-%s", s.network(), s.mode),
			title: fmt.Sprintf("%s, %d nodes: %s", s.network(), s.n, how),
			note:  fmt.Sprintf("Means of %d instances; whiskers from the 10th to the 90th percentile", s.instances),
			rows:  [][2]panel{{s.byShare(latencyMS), s.byBehavior(latencyMS)}, {s.byShare(rounds), s.byBehavior(rounds)}},
		})
		if s.mode == realTime {
			figures = append(figures, figure{
				name:  s.network() + "-real-against-simulated",
				title: fmt.Sprintf("%s, %d nodes: real against simulated", s.network(), s.n),
				note:  fmt.Sprintf("A dot for each point: means of the same %d instances; whiskers of one standard error", s.instances),
				rows:  [][2]panel{{compare(r.stages[i-1], s, latencyMS), compare(r.stages[i-1], s, rounds)}},
			})
		}
	}
	return figures
}

func (s *stage) byShare(m metric) panel {
	pan := panel{xLabel: "nodes proposing 0 (%), no fault", yLabel: m.label, joined: true}
	for share := 0; share <= 100; share += 20 {
		pan.xTicks = append(pan.xTicks, tick(float64(share)))
	}
	for _, p := range s.points {
		if a, sum := slices.Index(algorithms, p.algorithm), m.at(s, p); p.behavior == faulty.Correct {
			pan.series[a].add(float64(p.zeroPercent)+aside(a, 0.8), sum.mean, sum.p10, sum.p90)
		}
	}
	return pan
}

func (s *stage) byBehavior(m metric) panel {
	pan := panel{xLabel: "the first t nodes, with random proposals", yLabel: m.label, xTicks: behaviorTicks}
	for _, p := range s.points {
		if a, sum := slices.Index(algorithms, p.algorithm), m.at(s, p); p.zeroPercent == randomShare {
			pan.series[a].add(float64(slices.Index(behaviors, p.behavior))+aside(a, 0.1), sum.mean, sum.p10, sum.p90)
		}
	}
	return pan
}

// aside moves the two algorithms' whiskers apart.
func aside(algorithm int, by float64) float64 { return float64(2*algorithm-1) * by }

func compare(virtual, live *stage, m metric) panel {
	pan := panel{xLabel: "simulated " + m.label, yLabel: "real " + m.label, diagonal: true}
	for a, algorithm := range algorithms {
		for _, p := range paired(virtual, live, algorithm, m) {
			pan.series[a].add(p.simulated.mean, p.real.mean, p.real.mean-p.real.stderr, p.real.mean+p.real.stderr)
		}
	}
	return pan
}
