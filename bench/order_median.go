package bench

import "slices"

// MedianOrder returns the median of each figure, over one or more runs of one config.
func MedianOrder(runs []OrderResult) OrderResult {
	median := runs[0]
	for i, figure := range median.figures() {
		values := make([]float64, len(runs))
		for k := range runs {
			values[k] = *runs[k].figures()[i]
		}
		slices.Sort(values)
		*figure = (values[(len(values)-1)/2] + values[len(values)/2]) / 2
	}
	return median
}

func (r *OrderResult) figures() []*float64 {
	return []*float64{
		&r.Offered, &r.Seconds, &r.Transactions, &r.Heights, &r.TxPerS, &r.P50MS, &r.P99MS, &r.MaxMS,
		&r.MSPerHeight, &r.CPUMicrosPerTx, &r.PeakMiBPerNode, &r.FarP50MS, &r.FarMaxMS,
		&r.VotesPerHeight, &r.FramesPerHeight, &r.PacketsPerHeight, &r.BytesPerHeight,
	}
}
