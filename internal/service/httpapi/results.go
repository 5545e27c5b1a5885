package httpapi

import (
	"context"
	"encoding/base64"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// holdOutcomes joins receipts with as many of their results as fit into room bytes, and returns
// the share of memory to release after them. It cannot fail, since the transactions have committed.
func (a *API) holdOutcomes(ctx context.Context, receipts []dbft.Receipt, results []dbft.Result, room int64) ([]remote.Outcome, *share) {
	outcomes := make([]remote.Outcome, len(receipts))
	for i, receipt := range receipts {
		outcomes[i].Receipt = remote.Receipt(receipt)
	}
	for i, result := range results {
		outcomes[i] = remote.NewOutcome(receipts[i], result)
	}
	memory, err := a.blockBytes.take(ctx, 2*fitResults(outcomes, room)) // as bytes, and as JSON
	if err != nil {
		fitResults(outcomes, a.limits.smallBlock/2)
		memory = a.blockBytes.tryTake(ctx, 0)
	}
	a.meter.gave(outcomes)
	return outcomes, memory
}

// fitResults drops the results that find no room, and returns the most that the rest take as JSON.
func fitResults(outcomes []remote.Outcome, room int64) (used int64) {
	for i, o := range outcomes {
		size := int64(base64.StdEncoding.EncodedLen(len(o.Result)) + len(`\u003c`)*len(o.Refused))
		if used+size <= room {
			used += size
		} else {
			outcomes[i] = remote.Outcome{Receipt: o.Receipt, NoResult: remote.NoRoom}
		}
	}
	return used
}
