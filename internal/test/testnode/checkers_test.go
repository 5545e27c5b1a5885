package testnode

import (
	"testing"

	"github.com/dbft/dbft"
)

func TestCheckLogCanFail(t *testing.T) {
	here, there := dbft.Receipt{Height: 1}, dbft.Receipt{Height: 1, BlockHash: dbft.Hash{1}}
	receipts := map[string]dbft.Receipt{"tx": here}
	Must(t, checkLog([]Entry{{here, "tx"}}, receipts))
	for name, log := range map[string][]Entry{"lost": nil, "forked": {{there, "tx"}}, "doubled": {{there, "tx"}, {here, "tx"}}} {
		if checkLog(log, receipts) == nil {
			t.Errorf("a %s transaction passes", name)
		}
	}
}

func TestHistoryCanFail(t *testing.T) {
	const firstLife = "block 1 genesis one\nvote 5 AUX/0/1 2\nvote 5 AUX/0/1 2\nblock 2 on"
	for name, c := range map[string]struct {
		secondLife   string
		lostData, ok bool
	}{
		"going on":               {"vote 5 AUX/0/1 2\nvote 5 AUX/0/2 1\nblock 2 one two\n", false, true},
		"a conflicting vote":     {"vote 5 AUX/0/1 1\n", false, false},
		"a block twice":          {"block 1 genesis one\n", false, false},
		"a skipped block":        {"block 3 one three\n", false, false},
		"another chain":          {"block 2 other two\n", false, false},
		"a vote above the fence": {"vote 6 EST -\n", true, true},
		"a vote below the fence": {"vote 4 EST -\n", true, false},
	} {
		var h history
		Must(t, h.add(firstLife))
		if c.lostData {
			h.forgotten = h.highestVote
		}
		if err := h.add(c.secondLife); (err == nil) != c.ok {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
