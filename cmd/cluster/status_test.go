package main

import (
	"strings"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

func TestStatusNamesARefusedBatchOnce(t *testing.T) {
	const refused = "batch 7 was refused"
	for _, waiting := range []string{"", refused} {
		var out strings.Builder
		err := printNodeStatus(&out, new(remote.FromStatus(dbft.Status{Waiting: waiting, Refused: refused})))
		if err != nil || strings.Count(out.String(), "node 0: "+refused) != 1 {
			t.Errorf("%v: %s", err, &out)
		}
	}
}
