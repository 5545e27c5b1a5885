package store

import (
	"path/filepath"
	"syscall"
	"testing"

	"github.com/dbft/dbft/internal/node/store/vfs"
)

// watchedFS knows which files are open for writing. It fails the writes to those that refuses has an error for.
type watchedFS struct {
	FS
	open    map[string]bool
	refuses map[string]error
}

type watchedWriter struct {
	vfs.Writer
	fs   *watchedFS
	name string
}

func (p *pruning) watch() *watchedFS {
	fs := &watchedFS{p.disk, make(map[string]bool), make(map[string]error)}
	p.opts.FS = fs
	p.crash()
	return fs
}

func (fs *watchedFS) OpenWriter(path string) (vfs.Writer, error) {
	w, err := fs.FS.OpenWriter(path)
	fs.open[filepath.Base(path)] = true
	return watchedWriter{w, fs, filepath.Base(path)}, err
}

func (w watchedWriter) WriteAt(p []byte, offset int64) (int, error) {
	if err := w.fs.refuses[w.name]; err != nil {
		return 0, err
	}
	return w.Writer.WriteAt(p, offset)
}

func (w watchedWriter) Close() error {
	delete(w.fs.open, w.name)
	return w.Writer.Close()
}

// Unix would not free its room, and Windows not remove it.
func TestLargeFileIsClosedBeforeItIsRemoved(t *testing.T) {
	p := newPruning(t, 4<<20, 9000)
	fs := p.watch()
	p.grow(100, Retention{})
	p.append(&Group{Retention: anyHeight(200_000)})
	if _, exists := filesIn(t, p.disk, testDir)[blocksName(0)]; exists || fs.open[blocksName(0)] {
		t.Errorf("it exists: %v; open are %v", exists, fs.open)
	}
	p.grow(3, anyHeight(200_000))
	p.crash()
}

func TestStoreStartsWhenItsQuotaIsUsedUp(t *testing.T) {
	p := newPruning(t, 64<<10, 100)
	fs := p.watch()
	p.grow(3, Retention{})
	fs.refuses[blocksName(0)] = syscall.EDQUOT
	p.crash()
}
