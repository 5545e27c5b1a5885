package vfs

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync"
)

// scratchInMemory is the size from which a scratch file moves to the temporary folder.
const scratchInMemory = 16 << 20

// Scratch is a file system of one folder that ends with the process. Small files are in memory,
// and large ones in temporary files that have no name.
type Scratch struct {
	mu    sync.Mutex
	files map[string]*scratchFile
}

// NewScratch returns an empty one.
func NewScratch() *Scratch { return &Scratch{files: make(map[string]*scratchFile)} }

// MkdirAll implements [FS].
func (*Scratch) MkdirAll(string) error { return nil }

// SyncDir implements [FS].
func (*Scratch) SyncDir(string) error { return nil }

// Lock implements [FS].
func (*Scratch) Lock(string) (io.Closer, error) { return nil, errors.ErrUnsupported }

// Truncate implements [FS].
func (*Scratch) Truncate(string, int64) error { return errors.ErrUnsupported }

// Salt implements [FS].
func (*Scratch) Salt() uint32 { return OS{}.Salt() }

// List implements [FS].
func (s *Scratch) List(string) (map[string]int64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	sizes := make(map[string]int64)
	for path, f := range s.files {
		f.mu.RLock()
		sizes[filepath.Base(path)] = f.size
		f.mu.RUnlock()
	}
	return sizes, nil
}

// OpenReader implements [FS].
func (s *Scratch) OpenReader(path string) (Reader, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.files[path] == nil {
		return nil, fs.ErrNotExist
	}
	return s.files[path].open(), nil
}

// OpenWriter implements [FS].
func (s *Scratch) OpenWriter(path string) (Writer, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.files[path] == nil {
		s.files[path] = &scratchFile{users: 1}
	}
	return s.files[path].open(), nil
}

// Rename implements [FS].
func (s *Scratch) Rename(from, to string) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.files[from] == nil {
		return fs.ErrNotExist
	}
	if old := s.files[to]; old != nil {
		err = old.Close()
	}
	s.files[to] = s.files[from]
	delete(s.files, from)
	return err
}

// Remove implements [FS].
func (s *Scratch) Remove(path string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.files[path]
	if delete(s.files, path); f == nil {
		return fs.ErrNotExist
	}
	return f.Close()
}

// Close removes all files.
func (s *Scratch) Close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.files {
		err = errors.Join(err, f.Close())
	}
	clear(s.files)
	return err
}

type scratchFile struct {
	mu    sync.RWMutex
	users int // its name is one
	size  int64
	data  []byte
	temp  *os.File // or nil
}

func (f *scratchFile) open() *scratchFile {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.users++
	return f
}

func (f *scratchFile) ReadAt(p []byte, offset int64) (int, error) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if f.temp != nil {
		return f.temp.ReadAt(p, offset)
	}
	return bytes.NewReader(f.data).ReadAt(p, offset)
}

func (f *scratchFile) WriteAt(p []byte, offset int64) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.size = max(f.size, offset+int64(len(p))); f.size <= scratchInMemory {
		f.data = append(f.data, make([]byte, f.size-int64(len(f.data)))...)
		return copy(f.data[offset:], p), nil
	}
	if f.temp == nil {
		if err := f.spill(); err != nil {
			return 0, err
		}
	}
	return f.temp.WriteAt(p, offset)
}

func (f *scratchFile) spill() (err error) {
	if f.temp, err = os.CreateTemp("", "dbft-"); err != nil {
		return err
	}
	_ = os.Remove(f.temp.Name()) // Windows refuses, so Close tries again
	_, err = f.temp.Write(f.data)
	f.data = nil
	return err
}

func (*scratchFile) Sync() error { return nil }

func (f *scratchFile) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.users--; f.users > 0 || f.temp == nil {
		return nil
	}
	err := f.temp.Close()
	if runtime.GOOS == "windows" {
		err = errors.Join(err, os.Remove(f.temp.Name()))
	}
	return err
}
