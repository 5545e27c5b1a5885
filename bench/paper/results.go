package paper

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/dbft/dbft/internal/lab/faulty"
)

// Results is what [Run] measured.
type Results struct {
	stages []*stage
}

// Save writes results.csv and the plots into a folder that exists, and returns the
// files' paths. It replaces files of the same names.
func (r *Results) Save(dir string) (paths []string, _ error) {
	paths = []string{filepath.Join(dir, "results.csv")}
	if err := os.WriteFile(paths[0], r.csv(), 0o666); err != nil {
		return nil, err
	}
	for _, f := range r.figures() {
		path := filepath.Join(dir, f.name+".png")
		if err := f.save(path); err != nil {
			return paths, err
		}
		paths = append(paths, path)
	}
	return paths, nil
}

func (r *Results) csv() []byte {
	records := [][]string{{
		"network", "mode", "algorithm", "behavior", "n", "zero_percent", "instances",
		"mean_rounds", "stderr_rounds", "p10_rounds", "p90_rounds", "max_rounds",
		"mean_latency_ms", "stderr_latency_ms", "p10_latency_ms", "p90_latency_ms", "max_latency_ms",
	}}
	for _, s := range r.stages {
		for _, p := range s.points {
			record := []string{
				s.network(), string(s.mode), string(p.algorithm), p.behaviorName(),
				strconv.Itoa(s.n), strconv.Itoa(p.zeroPercent), strconv.Itoa(s.instances),
			}
			for _, m := range []metric{rounds, latencyMS} {
				sum := m.at(s, p)
				for _, figure := range []float64{sum.mean, sum.stderr, sum.p10, sum.p90, sum.max} {
					record = append(record, strconv.FormatFloat(figure, 'f', 3, 64))
				}
			}
			records = append(records, record)
		}
	}
	var buf bytes.Buffer
	_ = csv.NewWriter(&buf).WriteAll(records) // a buffer takes everything
	return buf.Bytes()
}

// String is a summary for people: for each network, the unanimous cases and those with
// random proposals.
func (r *Results) String() string {
	var text strings.Builder
	for i, s := range r.stages {
		if i > 0 {
			text.WriteString("\n")
		}
		fmt.Fprintf(&text, "%v, %d instances a point\n", s, s.instances)
		s.writeTable(&text)
		if s.mode == simulated {
			c := s.coinCost
			fmt.Fprintf(&text, "  the coin costs %.2f ms to make a share, %.2f ms to check one, %.2f ms to combine t+1\n",
				milliseconds(c.Reveal), milliseconds(c.Verify), milliseconds(c.Combine))
			continue
		}
		if s.relinks > 0 {
			fmt.Fprintf(&text, "  broken links: %d; the instances under way were run again\n", s.relinks)
		}
		for _, a := range algorithms {
			var ratios []float64
			for _, pair := range paired(r.stages[i-1], s, a, latencyMS) {
				ratios = append(ratios, 100*(pair.real.mean/pair.simulated.mean-1))
			}
			fmt.Fprintf(&text, "  %s's real latency is %+.1f%% from the simulated on average, %+.1f%% to %+.1f%% by point\n",
				a, summarize(ratios).mean, slices.Min(ratios), slices.Max(ratios))
		}
	}
	return text.String()
}

func (s *stage) writeTable(text *strings.Builder) {
	w := tabwriter.NewWriter(text, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(w, "behavior\tzeros\tpsync ms\trounds\tmax\tcoin ms\trounds\tmax\t")
	for _, p := range s.points {
		if p.algorithm != psync || p.behavior == faulty.Correct && p.zeroPercent%randomShare != 0 {
			continue
		}
		fmt.Fprintf(w, "%s\t%d%%\t", p.behaviorName(), p.zeroPercent)
		for _, p.algorithm = range algorithms {
			if slices.Contains(s.points, p) {
				fmt.Fprintf(w, "%.1f\t%.2f\t%.0f\t", latencyMS.at(s, p).mean, rounds.at(s, p).mean, rounds.at(s, p).max)
			} else {
				fmt.Fprint(w, "-\t-\t-\t")
			}
		}
		fmt.Fprintln(w)
	}
	_ = w.Flush() // a builder takes everything
}

// metric is one of the two things measured.
type metric struct {
	label string
	of    func(outcome) (mean, last float64)
}

var (
	latencyMS = metric{"latency (ms)", func(o outcome) (_, _ float64) { return o.latencyMS, o.lastLatencyMS }}
	rounds    = metric{"rounds", func(o outcome) (_, _ float64) { return o.rounds, o.lastRound }}
)

// summary describes a point's instances, each by the mean of its correct nodes. The
// max is that of any one correct node.
type summary struct {
	mean, stderr, p10, p90, max float64
}

func (m metric) at(s *stage, p point) summary { return m.over(s.outcomesAt(p)) }

func (s *stage) outcomesAt(p point) []outcome { return s.outcomes[slices.Index(s.points, p)] }

func (m metric) over(outcomes []outcome) summary {
	means, lasts := make([]float64, len(outcomes)), make([]float64, len(outcomes))
	for i, o := range outcomes {
		means[i], lasts[i] = m.of(o)
	}
	sum := summarize(means)
	sum.max = slices.Max(lasts)
	return sum
}

func summarize(values []float64) (sum summary) {
	sorted, count := slices.Sorted(slices.Values(values)), float64(len(values))
	for _, v := range sorted {
		sum.mean += v
	}
	sum.mean /= count
	var squares float64
	for _, v := range sorted {
		squares += (v - sum.mean) * (v - sum.mean)
	}
	sum.stderr = math.Sqrt(squares / max(count-1, 1) / count)
	percentile := func(p int) float64 { return sorted[(p*len(sorted)+99)/100-1] }
	sum.p10, sum.p90, sum.max = percentile(10), percentile(90), percentile(100)
	return sum
}

// pair is one point, on the same instances in virtual and in real time.
type pair struct {
	simulated, real summary
}

func paired(virtual, live *stage, a algorithm, m metric) (pairs []pair) {
	for _, p := range live.points {
		if p.algorithm == a {
			pairs = append(pairs, pair{m.over(virtual.outcomesAt(p)[:live.instances]), m.at(live, p)})
		}
	}
	return pairs
}
