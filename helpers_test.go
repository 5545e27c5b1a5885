package dbft_test

import (
	"fmt"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

var must, patient = harness.Must, harness.Patient

func TestMain(m *testing.M) { harness.Main(m) }

func numbered(prefix string, count int) []dbft.Tx {
	txs := make([]dbft.Tx, count)
	for i := range txs {
		txs[i].Data = fmt.Appendf(nil, "%s %d", prefix, i)
	}
	return txs
}
