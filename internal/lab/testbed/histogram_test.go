package testbed

import (
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestQuantileIsAtMostOnePercentHigh(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		values := rapid.SliceOfN(rapid.Int64Min(0), 1, 200).Draw(t, "values")
		q := rapid.Float64Range(0, 1).Draw(t, "q")
		var h Histogram
		for _, v := range values {
			h.Add(time.Duration(v), 1)
		}
		slices.Sort(values)
		exact := values[max(int(math.Ceil(q*float64(len(values))))-1, 0)]
		if got := int64(h.Quantile(q)); got < exact || got-exact > exact/100 {
			t.Fatalf("got %d, and the exact quantile is %d", got, exact)
		}
	})
}

func TestCountsWeigh(t *testing.T) {
	var h Histogram
	if got := h.Quantile(0.5); got != 0 {
		t.Errorf("empty: %v", got)
	}
	h.Add(-time.Second, 99)
	h.Add(1500*time.Microsecond, 1)
	if p99, most := h.Milliseconds(0.99), h.Milliseconds(1); p99 != 0 || most != 1.5 {
		t.Errorf("p99 %v, maximum %v", p99, most)
	}
}
