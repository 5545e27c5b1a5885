package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dbft/dbft/internal/node/snapshot"
)

const asidePrefix = "aside-"

// makeWay leaves a folder either empty, or whole and the member's own with a chain that is not known to differ from
// the start of the source's. It returns its sound snapshots, and where the old data went, if anywhere.
func (f *folder) makeWay(ctx context.Context, self int, source *verifiedFolder, mayReplace bool) (sound []snapshot.Held, aside string, err error) {
	old, err := f.load()
	if err == nil {
		err = f.compare(old, source.reader)
	}
	if err == nil && old.self != self {
		err = ErrForeign // a copy of another member's folder
	}
	var own *verifiedFolder
	if err == nil {
		own, err = f.openVerified(ctx, source.reader.Identity())
	}
	switch {
	case errors.Is(err, ErrNoData), err == nil && own.Height+1 < source.First:
		return nil, "", nil
	case err == nil && own.canGoOnWith(source):
		return own.Snapshots, "", nil
	case err == nil, errors.Is(err, ErrDamaged), errors.Is(err, ErrForeign), errors.Is(err, ErrOtherChain) && mayReplace:
		aside, err = f.setAside()
	}
	return nil, aside, err
}

// canGoOnWith reports whether a node could start once the folder has the source's later blocks and its snapshots.
func (f *verifiedFolder) canGoOnWith(source *verifiedFolder) bool {
	if source.needs > f.Height && f.First == 1 { // it would resume from height 0, through a block without a summary
		return false
	}
	return f.hasSnapshotFrom(f.needs) || source.hasSnapshotFrom(f.needs)
}

// compare checks that a folder's chain is the start of the source's, as far as its damage and their pruning let it.
func (f *folder) compare(c *contents, source *DiskReader) error {
	refused, height := refusal(f.dir, ErrOtherChain), min(c.height(), source.Height())
	if c.identity != source.Identity() {
		return fmt.Errorf("%w: it is of another cluster", refused)
	}
	if height > 0 && height+1 >= source.First() {
		ours, ourErr := c.view(f).hashes(height, 1)
		theirs, err := source.Hashes(height, 1)
		if err != nil {
			return err
		}
		if ourErr == nil && ours[0] != theirs[0] {
			return fmt.Errorf("%w: it is on another chain, of %d blocks, and the source has %d", refused, c.height(), source.Height())
		}
	}
	if c.height() > height {
		return fmt.Errorf("%w: its chain is longer, %d blocks against %d", refused, c.height(), height)
	}
	return nil
}

// setAside moves a folder's files into a folder within it, since it may itself be a mount point.
// The journal comes last, so a folder that is left halfway has only damaged blocks, and all its votes.
func (f *folder) setAside() (aside string, err error) {
	names, err := f.filesIn("")
	if err != nil {
		return "", err
	}
	for _, sub := range []string{patchesName, snapshotsDir} {
		within, err := f.filesIn(sub)
		if err != nil {
			return "", err
		}
		names = append(names, within...)
	}
	names = slices.DeleteFunc(names, func(name string) bool {
		return slices.Contains([]string{lockName, "lost+found", patchesName, snapshotsDir}, name) || strings.HasPrefix(name, asidePrefix)
	})
	if len(names) == 0 {
		return "", nil
	}
	slices.SortStableFunc(names, func(a, b string) int { return cmp.Compare(generationOf(a), generationOf(b)) })
	last := names[len(names)-1]
	return f.moveAside(names[:len(names)-1], last, last)
}

// moveAside moves some files, and then a journal, which gets a new name.
func (f *folder) moveAside(names []string, journal, newName string) (aside string, err error) {
	if aside, err = f.asideFor(names); err != nil {
		return "", err
	}
	for _, name := range names {
		if err := f.move(name, filepath.Join(aside, name)); err != nil {
			return "", err
		}
	}
	return aside, f.move(journal, filepath.Join(aside, newName))
}

func (f *folder) move(name, to string) error {
	if err := f.fs.MkdirAll(filepath.Dir(to)); err != nil {
		return err
	}
	if err := f.fs.Rename(f.path(name), to); err != nil {
		return err
	}
	return errors.Join(f.fs.SyncDir(filepath.Dir(to)), f.fs.SyncDir(filepath.Dir(f.path(name))))
}

// asideFor returns a folder that has none of some files: the last one, where a restore was
// cut short, or else a new one.
func (f *folder) asideFor(names []string) (string, error) {
	unfinished := ""
	for number := 1; ; number++ {
		aside := f.path(fmt.Sprint(asidePrefix, number))
		there, err := f.fs.List(aside)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		} else if len(there) == 0 {
			return cmp.Or(unfinished, aside), nil
		}
		unfinished = aside
		for name := range there {
			if generationOf(name) > 0 || slices.Contains(names, name) {
				unfinished = ""
			}
		}
	}
}
