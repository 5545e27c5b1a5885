package daemon

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/internal/text"
)

func TestSubmitCountsWhatCommittedAndWhatMayYetAtATimeout(t *testing.T) {
	source := SubmitSource([]string{text.Stdin}, []Report{{}})
	source.Stdin, source.BatchLines = strings.NewReader("a\nb\nc\nd\ne\nf\ng\n"), 3
	input, err := source.Open(t.Context())
	harness.Must(t, err)
	stallAtE := func(ctx context.Context, txs ...dbft.Tx) (receipts []dbft.Receipt, _ error) {
		for _, tx := range txs {
			if string(tx.Data) == "e" {
				<-ctx.Done()
				return receipts, ctx.Err()
			}
			receipts = append(receipts, dbft.Receipt{})
		}
		return receipts, nil
	}
	done, err := Submit(t.Context(), stallAtE, input, time.Millisecond, func(int) {})
	if done.Transactions != 4 || done.Open != 2 || !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %+v, %v", done, err)
	}
}
