package harness

import (
	"bytes"
	"errors"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/audit"
)

func TestAuditOfTalliesTakesARestoreAndCatchesWrongOnes(t *testing.T) {
	first, second := &dbft.Block{Height: 1, Hash: dbft.Hash{1}}, &dbft.Block{Height: 2, Parent: dbft.Hash{1}, Hash: dbft.Hash{2}}
	for name, c := range map[string]struct {
		height uint64
		next   *dbft.Block
		want   error
	}{
		"right":          {1, second, nil},
		"another height": {2, &dbft.Block{Height: 3, Parent: second.Hash}, audit.ErrDisagreement},
		"a block again":  {1, first, audit.ErrBrokenChain},
	} {
		var source, restored Tally
		var snapshot bytes.Buffer
		u := auditor{states: make(map[uint64]tallyState)}
		u.watch(0, &source)
		u.watch(1, &restored)
		Must(t, errors.Join(source.Apply(first), source.Snapshot()(&snapshot), source.Apply(second)))
		err := restored.Restore(c.height, &snapshot)
		if err == nil {
			err = restored.Apply(c.next)
		}
		if !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}
