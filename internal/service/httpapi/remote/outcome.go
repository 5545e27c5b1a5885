package remote

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/dbft/dbft"
)

// Bounds on the JSON of the results in one answer.
const (
	// DefaultResultBytes, for a bulk request, fits the 8 MiB that older clients read.
	DefaultResultBytes = 4 << 20
	MaxResultBytes     = 64 << 20
)

// The values of Outcome.NoResult.
const (
	NotKept = "not-kept"
	NoRoom  = "no-room"
)

var errNoRoom = fmt.Errorf("%w: the answer had no room for it; ask again with the same key, in a smaller request", dbft.ErrNoResult)

// Outcome is the receipt of a transaction, and what it did.
type Outcome struct {
	Receipt
	Result []byte `json:"result,omitempty"`
	// Refused is the application's reason, if it has refused the transaction.
	Refused string `json:"refused,omitempty"`
	// NoResult says why the other two are unknown, if they are.
	NoResult string `json:"no_result,omitempty"`
}

// NewOutcome shares the result's data.
func NewOutcome(receipt dbft.Receipt, result dbft.Result) Outcome {
	o := Outcome{Receipt: Receipt(receipt), Result: result.Data}
	if errors.Is(result.Err, dbft.ErrAppRefused) {
		o.Refused = Printable(cmp.Or(strings.TrimPrefix(result.Err.Error(), dbft.ErrAppRefused.Error()+": "), "no reason is given"))
	} else if errors.Is(result.Err, errNoRoom) {
		o.NoResult = NoRoom
	} else if result.Err != nil {
		o.NoResult = NotKept
	}
	return o
}

// ReceiptsOf leaves out the results.
func ReceiptsOf(outcomes []Outcome) []dbft.Receipt {
	receipts := make([]dbft.Receipt, len(outcomes))
	for i, o := range outcomes {
		receipts[i] = dbft.Receipt(o.Receipt)
	}
	return receipts
}

// ToResult is the inverse of NewOutcome, but for the identity of the application's error.
func (o *Outcome) ToResult() dbft.Result {
	switch {
	case o.Refused != "":
		return dbft.Result{Data: o.Result, Err: fmt.Errorf("%w: %s", dbft.ErrAppRefused, Printable(o.Refused))}
	case o.NoResult == NoRoom:
		return dbft.Result{Err: errNoRoom}
	case o.NoResult != "":
		return dbft.Result{Err: fmt.Errorf("%w: it is no longer kept", dbft.ErrNoResult)}
	}
	return dbft.Result{Data: o.Result}
}
