package vfs

import (
	"errors"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
)

const (
	dirMode  = 0o700
	fileMode = 0o600
)

// IsFull reports whether a write has failed for want of room, on the disk or in a quota.
func IsFull(err error) bool {
	return slices.ContainsFunc(fullErrors, func(full error) bool { return errors.Is(err, full) })
}

// OS is the operating system's file system.
type OS struct{}

// MkdirAll implements [FS].
func (o OS) MkdirAll(dir string) error {
	dir = filepath.Clean(dir)
	parent := filepath.Dir(dir)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || parent == dir {
		return err
	}
	if err := o.MkdirAll(parent); err != nil {
		return err
	}
	if err := os.Mkdir(dir, dirMode); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return o.SyncDir(parent)
}

// Lock implements [FS].
func (OS) Lock(path string) (io.Closer, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, fileMode)
	if err != nil {
		return nil, err
	}
	if err := lock(f); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return lockedFile{f}, nil
}

type lockedFile struct{ file *os.File }

// Close unlocks first, since a child process that is being started shares the
// descriptor for a moment.
func (l lockedFile) Close() error { return errors.Join(unlock(l.file), l.file.Close()) }

// List implements [FS].
func (OS) List(dir string) (map[string]int64, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	sizes := make(map[string]int64, len(entries))
	for _, e := range entries {
		info, err := os.Stat(filepath.Join(dir, e.Name()))
		if errors.Is(err, fs.ErrNotExist) {
			continue // a running node has renamed it
		} else if err != nil {
			return nil, err
		}
		sizes[e.Name()] = info.Size()
	}
	return sizes, nil
}

// OpenReader implements [FS].
func (OS) OpenReader(path string) (Reader, error) { return openReader(path) }

// OpenWriter implements [FS].
func (OS) OpenWriter(path string) (Writer, error) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|writeFlags, fileMode)
	if err != nil {
		return nil, err
	}
	return newWriter(f), nil
}

// Rename implements [FS].
func (OS) Rename(from, to string) error { return rename(from, to) }

// Remove implements [FS].
func (OS) Remove(path string) error { return os.Remove(path) }

// Truncate implements [FS].
func (OS) Truncate(path string, size int64) error { return os.Truncate(path, size) }

// SyncDir implements [FS].
func (OS) SyncDir(dir string) error { return syncDir(dir) }

// Salt implements [FS].
func (OS) Salt() uint32 { return rand.Uint32() }
