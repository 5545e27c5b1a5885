package chain

import (
	"encoding/binary"
	"math"
	"slices"
)

// Time counts microseconds since 1970, and is 0 for none.
type Time int64

// timeOf returns the next block's time: the highest that t+1 of the accepted proposals, so a
// correct member's, have reached. It never goes back.
func (s *State) timeOf(accepted []*Proposal) Time {
	clocks := make([]Time, s.N)
	for k, p := range accepted {
		if p != nil {
			clocks[k] = p.Clock
		}
	}
	slices.Sort(clocks)
	return max(s.time, clocks[s.N-s.group().OneCorrect()])
}

func (t Time) field() []byte {
	if t <= 0 {
		return nil
	}
	return binary.AppendUvarint(nil, uint64(t))
}

func (r *reader) time() Time {
	t := r.uint()
	r.failed = r.failed || t > math.MaxInt64
	return Time(t)
}
