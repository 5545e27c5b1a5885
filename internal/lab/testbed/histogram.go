package testbed

import (
	"math"
	"math/bits"
	"time"
)

// precision is the number of bits kept after a duration's leading one.
const precision = 7

// Histogram counts any number of durations to within 1%, in constant memory. The zero value is empty.
type Histogram struct {
	counts [(64 - precision) << precision]int64
	total  int64
	max    time.Duration
}

// Add counts a duration count times. One below zero counts as zero.
func (h *Histogram) Add(d time.Duration, count int) {
	d = max(d, 0)
	shift := max(bits.Len64(uint64(d))-1-precision, 0)
	h.counts[shift<<precision+int(d>>shift)] += int64(count)
	h.total += int64(count)
	h.max = max(h.max, d)
}

// Quantile returns a duration that the share q of those counted do not exceed. It
// errs upwards, and is zero if the histogram is empty.
func (h *Histogram) Quantile(q float64) time.Duration {
	rank := max(int64(math.Ceil(q*float64(h.total))), 1)
	for bucket, count := range h.counts {
		if rank -= count; rank <= 0 {
			shift := max(bucket>>precision-1, 0)
			lowest := time.Duration(bucket-shift<<precision) << shift
			return min(lowest+(1<<shift-1), h.max)
		}
	}
	return h.max
}

// Milliseconds is Quantile in milliseconds.
func (h *Histogram) Milliseconds(q float64) float64 {
	return float64(h.Quantile(q).Microseconds()) / 1000
}
