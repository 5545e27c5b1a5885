package results

import (
	"testing"

	"github.com/dbft/dbft/internal/node/chain"
)

func TestOnlyALeaversListGoesWithAnEpoch(t *testing.T) {
	n := newNode(8, sized())
	n.commit(1, "1 of the leaver")
	n.commit(3, "1 of a stayer")
	n.commit(2, flood(1, 8)...)
	before := len(n.byKey)
	n.Enter(&chain.Epoch{Number: 1, Members: []chain.Member{{Number: 0}, {Number: 2}, {Number: 3}, {Number: 70_000}}})
	if len(n.byKey) != before-1 || !n.keeps("1 of a stayer") {
		t.Errorf("%d results have become %d", before, len(n.byKey))
	}
}
