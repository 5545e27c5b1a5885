package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// The files of a data folder.
const (
	journalPrefix = "journal-"
	blocksPrefix  = "blocks-"
	spareName     = "spare"
	indexName     = "index"
	lockName      = "lock"
)

func journalName(generation uint64) string { return fmt.Sprintf("%s%010d", journalPrefix, generation) }

func blocksName(segment int64) string { return fmt.Sprintf("%s%010d", blocksPrefix, segment) }

// label is what is fixed when a data folder is created.
type label struct {
	identity    chain.Hash
	self        int
	segmentSize int64
}

// salt is that of the block log and the index.
func (l *label) salt() salt { return salt(le.Uint32(l.identity[:]) + uint32(l.self)) }

// folder is a data folder on a file system.
type folder struct {
	fs  FS
	dir string
	label
}

func (f *folder) path(name string) string { return filepath.Join(f.dir, name) }

func (f *folder) damage(name string, offset int64, problem string) *DamageError {
	_, isIndex := indexFromOf(name)
	return &DamageError{File: f.path(name), Offset: offset, Problem: problem, rebuildable: isIndex}
}

// listing has the size of each file in a folder.
type listing map[string]int64

// list returns the folder's files and the generation of its newest journal segment.
func (f *folder) list() (listing, uint64, error) {
	files, err := f.fs.List(f.dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, 0, err
	}
	var newest uint64
	used := false
	for name := range files {
		newest = max(newest, generationOf(name))
		_, isIndex := indexFromOf(name)
		used = used || isIndex || strings.HasPrefix(name, blocksPrefix)
	}
	switch {
	case newest > 0:
		return files, newest, nil
	case used:
		return nil, 0, f.damage(journalPrefix+"*", 0, "the file is missing, though the folder has been used")
	default:
		return nil, 0, refusal(f.dir, ErrNoData)
	}
}

// generationOf returns 0 unless name is that of a journal segment.
func generationOf(name string) uint64 {
	generation, err := strconv.ParseUint(strings.TrimPrefix(name, journalPrefix), 10, 63)
	if err != nil || name != journalName(generation) {
		return 0
	}
	return generation
}

// readAt fills p from a file that must be there, and long enough. Files are opened
// for each read, so that readers share nothing and descriptors do not pile up.
func (f *folder) readAt(name string, p []byte, offset int64) error {
	file, err := f.fs.OpenReader(f.path(name))
	if errors.Is(err, fs.ErrNotExist) {
		return f.damage(name, 0, "the file is missing")
	} else if err != nil {
		return err
	}
	defer file.Close()
	n, err := file.ReadAt(p, offset)
	if n == len(p) {
		return nil
	} else if errors.Is(err, io.EOF) {
		return f.damage(name, offset+int64(n), "the file ends too soon")
	}
	return err
}

// namedFile reads one of a folder's files.
type namedFile struct {
	*folder
	name string
}

func (f namedFile) ReadAt(p []byte, offset int64) (int, error) {
	if err := f.read(f.name, p, offset); err != nil {
		return 0, err
	}
	return len(p), nil
}

// appendTo has write continue a file after its first length bytes, and syncs it.
func (f *folder) appendTo(name string, length int64, write func(*appender) error) (err error) {
	file, err := f.fs.OpenWriter(f.path(name))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	a, err := resumeAppender(file, namedFile{f, name}, length)
	if err != nil {
		return err
	}
	if err := write(a); err != nil {
		return err
	}
	return a.sync()
}

// rename is durable when it returns.
func (f *folder) rename(from, to string) error {
	if err := f.fs.Rename(f.path(from), f.path(to)); err != nil {
		return err
	}
	return f.fs.SyncDir(f.dir)
}

// FS is the file system that a store lives on.
type FS = vfs.FS
