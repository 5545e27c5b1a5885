package harness

import (
	"bytes"
	"encoding/gob"
	"fmt"
	"strings"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/audit"
	"github.com/dbft/dbft/wire"
)

func TestCheckOfReceiptsCanFail(t *testing.T) {
	here, there := dbft.Receipt{Height: 1}, dbft.Receipt{Height: 1, BlockHash: dbft.Hash{1}}
	receipts := map[string]dbft.Receipt{"tx": here}
	Must(t, Log{{here, "tx"}}.Check(receipts))
	for name, log := range map[string]Log{"lost": nil, "forked": {{there, "tx"}}, "doubled": {{there, "tx"}, {here, "tx"}}} {
		if log.Check(receipts) == nil {
			t.Errorf("a %s transaction passes", name)
		}
	}
}

func TestCheckOfEventsCanFail(t *testing.T) {
	vote := func(kind wire.Kind, height uint64, round int, bits instance.Bits) event {
		return event{Vote: &Vote{Kind: kind, Slot: wire.Slot{Number: height}, Round: round, Bits: bits}}
	}
	block := func(height uint64, parent byte) event {
		return event{Block: &audit.Block{Height: height, Parent: [32]byte{parent}, Hash: [32]byte{byte(height)}}}
	}
	encode := func(events ...event) []byte {
		var file bytes.Buffer
		encoder := gob.NewEncoder(&file)
		for _, e := range events {
			Must(t, encoder.Encode(e))
		}
		return file.Bytes()
	}
	aux := vote(wire.Aux, 5, 1, instance.OnlyOne)
	firstRun := encode(block(1, 0), aux, aux, block(2, 1))
	for name, test := range map[string]struct {
		secondRun    []byte
		lostData, ok bool
	}{
		"going on":               {encode(aux, vote(wire.Aux, 5, 2, instance.Both), block(2, 1)), false, true},
		"a conflicting vote":     {encode(vote(wire.Aux, 5, 1, instance.Both)), false, false},
		"a block twice":          {encode(block(1, 0)), false, false},
		"a skipped block":        {encode(block(3, 1)), false, false},
		"another chain":          {encode(block(2, 9)), false, false},
		"a vote above the fence": {encode(vote(wire.Est, 6, 1, instance.OnlyOne)), true, true},
		"a vote below the fence": {encode(vote(wire.Est, 4, 1, instance.OnlyOne)), true, false},
	} {
		c := Processes{children: make([]child, 1), applied: make(map[uint64]Log)}
		Must(t, c.checkEvents(0, firstRun[:len(firstRun)-1])) // killed while it wrote of block 2
		if votes := &c.children[0].votes; test.lostData {
			votes.lost = votes.highest
		}
		if err := c.checkEvents(0, test.secondRun); (err == nil) != test.ok {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// lenient is a test that notes its errors, and passes.
type lenient struct {
	testing.TB
	errors string
}

func (l *lenient) Errorf(format string, args ...any) { l.errors += fmt.Sprintf(format, args...) }

// Each node is made the only member of its own cluster.
func TestClusterFailsTheTestOnAFork(t *testing.T) {
	test := &lenient{TB: t}
	c := Start(test, 2, func(i int, cfg *dbft.Config) { cfg.Members = cfg.Members[i : i+1] })
	c.Commit(0, "left")
	_, _ = c.Nodes[1].Submit(Patient(t), []byte("right"))
	if c.Stop(1); !strings.Contains(test.errors, audit.ErrDisagreement.Error()) {
		t.Errorf("the errors are %q", test.errors)
	}
}
