package paper

import (
	"fmt"
	"slices"

	"gonum.org/v1/plot"

	"github.com/dbft/dbft/internal/lab/faulty"
)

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
