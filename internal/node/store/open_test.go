package store

import (
	"io"
	"path/filepath"
	"testing"
)

func TestStartFreesTheRoomOfASnapshotThatWasCutShort(t *testing.T) {
	p := newPruning(t, 64<<10, 100)
	p.grow(3, Retention{})
	_ = p.d.shelf.Take(p.w.chain.Snapshot(), func(w io.Writer) error {
		_, err := w.Write(make([]byte, 1<<20))
		p.disk.FailAfter(0)
		return err
	})
	p.disk.Kill()
	p.disk.FailAfter(-1)
	p.d = mustOpen(t, testDir, p.opts)
	if left := filesIn(t, p.disk, filepath.Join(testDir, snapshotsDir)); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
}
