package store

import (
	"errors"
	"path/filepath"
	"testing"
)

func TestAsideThatWasPrunedIsWholeButNoSource(t *testing.T) {
	p := newPruning(t, 16<<10, 3000)
	p.grow(20, anyHeight(20_000))
	jump := p.w.jump()
	jump.KeepsOld = true
	p.append(&Group{Jump: jump})
	aside := filepath.Join(testDir, asidePrefix+"1")
	for dir, want := range map[string]error{aside: nil, testDir: ErrDamaged} {
		r, err := openReader(p.disk, dir)
		must(t, err)
		v, err := r.Verify(t.Context())
		if must(t, err); v.First == 1 || !errors.Is(v.CheckBase(), want) {
			t.Errorf("%s, from height %d on: %v", dir, v.First, v.CheckBase())
		}
	}
	if _, err := RestoreFolder(t.Context(), "other", p.opts, restoration(aside, false)); !errors.Is(err, ErrDamaged) {
		t.Errorf("a restore from it gives %v", err)
	}
}
