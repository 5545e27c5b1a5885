package snapshot

import (
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// Shelf is a folder of snapshots. It is safe for concurrent use, but only one goroutine may call
// the methods of a download. A file gets its name once it is whole and synced.
type Shelf struct {
	fs        vfs.FS
	dir       string
	chunkSize uint64

	mu    sync.Mutex
	files []*file // by height

	taking   sync.Mutex
	download *partial // or nil
}

// Held describes a snapshot on a shelf.
type Held struct {
	Offer
	chain.Growth
	// Size is that of its parts together.
	Size uint64
}

// Empty returns a shelf for a folder that holds nothing.
func Empty(disk vfs.FS, dir string, chunkSize int) *Shelf {
	return &Shelf{fs: disk, dir: dir, chunkSize: uint64(chunkSize)}
}

// Open reads the manifests in a folder, which need not exist. It changes nothing there, and passes
// over files that are damaged. New snapshots get chunks of a size that all members must share.
func Open(disk vfs.FS, dir string, chunkSize int) (*Shelf, error) {
	s := Empty(disk, dir, chunkSize)
	names, err := s.names()
	for _, name := range names {
		if _, part, id, ok := parseName(name); ok {
			s.load(filepath.Join(dir, name), part, id)
		}
	}
	return s, err
}

func (s *Shelf) names() ([]string, error) {
	sizes, err := s.fs.List(s.dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return slices.Sorted(maps.Keys(sizes)), err
}

func (s *Shelf) pathOf(height uint64, part Part, id ID) string {
	return filepath.Join(s.dir, fmt.Sprintf("%d-%v-%x", height, part, id[:]))
}

func parseName(name string) (height uint64, part Part, id ID, ok bool) {
	words := strings.Split(name, "-")
	if len(words) != 3 || len(words[2]) != hex.EncodedLen(digestSize) {
		return 0, 0, id, false
	}
	if words[1] == App.String() {
		part = App
	}
	height, heightErr := strconv.ParseUint(words[0], 10, 64)
	_, idErr := hex.Decode(id[:], []byte(words[2]))
	return height, part, id, heightErr == nil && idErr == nil && words[1] == part.String()
}

func (s *Shelf) load(path string, part Part, id ID) {
	in, err := s.fs.OpenReader(path)
	if err != nil {
		return
	}
	defer in.Close()
	if m, isWhole, _ := readManifest(in, id); isWhole {
		s.add(&file{m, part, path})
	}
}

// add puts files on the shelf, each in the place of any other for the same part and height.
func (s *Shelf) add(files ...*file) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range files {
		s.files = append(slices.DeleteFunc(s.files, func(old *file) bool { return old.Height == f.Height && old.part == f.part }), f)
	}
	slices.SortStableFunc(s.files, func(a, b *file) int { return cmp.Compare(a.Height, b.Height) })
}

// List returns what the shelf holds, by ascending height.
func (s *Shelf) List() (list []Held) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.files {
		if len(list) == 0 || list[len(list)-1].Height != f.Height {
			list = append(list, Held{Offer: Offer{Height: f.Height}, Growth: f.Growth})
		}
		h := &list[len(list)-1]
		h.IDs[f.part], h.Size = f.id, h.Size+f.Size
	}
	return list
}

func (s *Shelf) find(match func(*file) bool) *file {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.IndexFunc(s.files, match); i >= 0 {
		return s.files[i]
	}
	return nil
}

func (s *Shelf) remove(match func(*file) bool) (paths []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.files = slices.DeleteFunc(s.files, func(f *file) bool {
		if match(f) {
			paths = append(paths, f.path)
		}
		return match(f)
	})
	return paths
}

// discard takes a file that could not be read off the shelf. Sweep removes it from the folder.
func (s *Shelf) discard(f *file, cause error) error {
	if s.remove(func(other *file) bool { return other == f }) == nil {
		return fs.ErrNotExist // it was dropped meanwhile
	}
	return fmt.Errorf("%w %s: %w", ErrDamaged, f.path, cause)
}

// Drop removes parts of the snapshot at a height.
func (s *Shelf) Drop(height uint64, parts ...Part) error {
	for _, path := range s.remove(func(f *file) bool { return f.Height == height && slices.Contains(parts, f.part) }) {
		if err := errors.Join(s.unlink(path), s.fs.SyncDir(s.dir)); err != nil {
			return err
		}
	}
	return nil
}

// Sweep removes what is left in the folder from below a height, and is not on the shelf: files that
// are damaged or unfinished.
func (s *Shelf) Sweep(below uint64) error {
	names, err := s.names()
	for _, name := range names {
		path := filepath.Join(s.dir, name)
		height, _, _, ok := parseName(strings.TrimSuffix(name, partialSuffix))
		if ok && height < below && s.find(func(f *file) bool { return f.path == path }) == nil {
			err = errors.Join(err, s.unlink(path))
		}
	}
	return err
}

func (s *Shelf) unlink(path string) error {
	if err := s.fs.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Read opens a part of the snapshot at a height. The error is fs.ErrNotExist if there is none.
func (s *Shelf) Read(height uint64, part Part) (*Stream, error) {
	f := s.find(func(f *file) bool { return f.Height == height && f.part == part })
	if f == nil {
		return nil, fs.ErrNotExist
	}
	in, err := s.open(f)
	if err != nil {
		return nil, err
	}
	return &Stream{shelf: s, file: f, in: in, next: 1 + f.pages()}, nil
}

func (s *Shelf) open(f *file) (vfs.Reader, error) {
	in, err := s.fs.OpenReader(f.path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		return nil, s.discard(f, err)
	}
	return in, err
}

// LogState reads the log's part of the snapshot at a height.
func (s *Shelf) LogState(rules chain.Rules, height uint64) (*chain.Snapshot, error) {
	encoded, err := s.EncodedLogState(height)
	if err != nil {
		return nil, err
	}
	return chain.ParseSnapshot(rules, encoded)
}

// EncodedLogState is LogState for a reader that does not know the rules.
func (s *Shelf) EncodedLogState(height uint64) ([]byte, error) {
	in, err := s.Read(height, Log)
	if err != nil {
		return nil, err
	}
	encoded, _ := io.ReadAll(in) // Close has the error
	return encoded, in.Close()
}

// Piece returns a piece of a part and its digest. The error is fs.ErrNotExist if there is none.
func (s *Shelf) Piece(id ID, number int) ([]byte, ID, error) {
	f := s.find(func(f *file) bool { return f.id == id })
	switch {
	case f == nil || number < 0 || number >= f.pieces():
		return nil, ID{}, fs.ErrNotExist
	case number == 0:
		return f.root, id, nil
	}
	in, err := s.open(f)
	if err != nil {
		return nil, ID{}, err
	}
	defer in.Close()
	data, err := f.read(in, number, nil)
	if err != nil {
		return nil, ID{}, s.discard(f, err)
	}
	return data, f.digest(number), nil
}
