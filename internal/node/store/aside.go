package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
)

const asidePrefix = "aside-"

// makeWay leaves a folder either empty, or whole and the member's own with the start of the
// source's chain. It returns where the old data went, if anywhere.
func (f *folder) makeWay(ctx context.Context, self int, source *DiskReader, mayReplace bool) (aside string, err error) {
	old, err := f.load()
	if err == nil {
		err = f.compare(old, source)
	}
	if err == nil && old.self != self {
		err = ErrForeign // a copy of another member's folder
	}
	if err == nil {
		_, _, err = f.openVerified(ctx, source.Identity())
	}
	switch {
	case err == nil, errors.Is(err, ErrNoData):
		return "", nil
	case errors.Is(err, ErrDamaged), errors.Is(err, ErrForeign), errors.Is(err, ErrOtherChain) && mayReplace:
		return f.setAside()
	}
	return "", err
}

// compare checks that a folder's chain is the start of the source's, as far as its damage lets it.
func (f *folder) compare(c *contents, source *DiskReader) error {
	refused, height := refusal(f.dir, ErrOtherChain), min(c.height(), source.Height())
	if c.identity != source.Identity() {
		return fmt.Errorf("%w: it is of another cluster", refused)
	}
	if height > 0 {
		own := blocks{}
		own.latest.Store(&view{folder: &folder{fs: f.fs, dir: f.dir, label: c.label}, ends: c.ends})
		ours, ourErr := own.Hashes(height, 1)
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
	files, err := f.fs.List(f.dir)
	if err != nil {
		return "", err
	}
	maps.DeleteFunc(files, func(name string, _ int64) bool {
		return name == lockName || name == "lost+found" || strings.HasPrefix(name, asidePrefix)
	})
	names := slices.SortedFunc(maps.Keys(files), func(a, b string) int {
		return cmp.Or(cmp.Compare(generationOf(a), generationOf(b)), strings.Compare(a, b))
	})
	if aside, err = f.asideFor(names); err != nil {
		return "", err
	}
	if err := f.fs.MkdirAll(aside); err != nil {
		return "", err
	}
	for _, name := range names {
		if err := f.fs.Rename(f.path(name), filepath.Join(aside, name)); err != nil {
			return "", err
		}
		if err := errors.Join(f.fs.SyncDir(aside), f.fs.SyncDir(f.dir)); err != nil {
			return "", err
		}
	}
	return aside, nil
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
