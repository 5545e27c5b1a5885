package snapshot

import (
	"cmp"
	"errors"
	"iter"
	"path/filepath"
	"strings"
)

// partialSuffix marks the file of a part that is being fetched.
const partialSuffix = ".partial"

// Download knows which pieces of a part are missing, and checks those that come. It does no I/O.
type Download struct {
	id       ID
	manifest *manifest // nil until the root is here
	here     []bool
	first    int // the lowest piece that is missing
	received uint64
}

// Piece is a piece that has been checked, for [Shelf.Put].
type Piece struct {
	data   []byte
	offset int64
}

// Missing yields the pieces from one on that are missing and could be checked: the root, then pages, then chunks.
func (d *Download) Missing(from int) iter.Seq[int] {
	return func(yield func(int) bool) {
		for number := max(from, d.first); number < d.checkable(); number++ {
			if !d.here[number] && !yield(number) {
				return
			}
		}
	}
}

func (d *Download) checkable() int {
	switch {
	case d.manifest == nil:
		return 1
	case d.first <= d.manifest.pages():
		return 1 + d.manifest.pages()
	}
	return len(d.here)
}

// IsDone reports whether no piece is missing.
func (d *Download) IsDone() bool { return d.first == len(d.here) }

// Progress returns how many of the part's bytes are here, and its size, or 0 until that is known.
func (d *Download) Progress() (received, size uint64) {
	if d.manifest == nil {
		return 0, 0
	}
	return d.received, d.manifest.Size
}

// Take takes a piece with its true digest. It returns the piece if that was missing, and reports
// false if it cannot be one of this part's.
func (d *Download) Take(number int, digest ID, data []byte) (fresh *Piece, ok bool) {
	switch {
	case number == 0 && digest != d.id, number > 0 && number < d.checkable() && digest != d.manifest.digest(number):
		return nil, false
	case number >= d.checkable() || d.here[number]:
		return nil, true
	case number == 0:
		m, err := parseRoot(data, d.id)
		if err != nil {
			return nil, false
		}
		d.manifest, d.here = m, make([]bool, m.pieces())
	case number <= d.manifest.pages():
		copy(d.manifest.page(number), data)
	}
	offset, size := d.manifest.place(number)
	if size != len(data) {
		return nil, false
	}
	d.markHere(number)
	return &Piece{data, offset}, true
}

func (d *Download) markHere(number int) {
	if d.here[number] = true; number > d.manifest.pages() {
		_, size := d.manifest.place(number)
		d.received += uint64(size)
	}
	for d.first < len(d.here) && d.here[d.first] {
		d.first++
	}
}

// partial is the file that a download goes into.
type partial struct {
	*pieceWriter
	part Part
	id   ID
	path string // once it is whole
	err  error  // of the first piece that could not be written
}

// Unfinished returns the height of the snapshot that was being fetched last, or 0.
func (s *Shelf) Unfinished() (height uint64) {
	names, _ := s.names() // it is only a hint
	for _, name := range names {
		if whole, isPartial := strings.CutSuffix(name, partialSuffix); isPartial {
			height, _, _, _ = parseName(whole)
		}
	}
	return height
}

// Begin starts on a part, or goes on with what an earlier process has fetched of it. It gives up any other.
func (s *Shelf) Begin(o Offer, part Part) (*Download, error) {
	path := s.pathOf(o.Height, part, o.IDs[part])
	if err := s.abandonAllBut(path + partialSuffix); err != nil {
		return nil, err
	}
	out, err := s.create(path+partialSuffix, ChunkSize)
	if err != nil {
		return nil, err
	}
	s.download = &partial{pieceWriter: out, part: part, id: o.IDs[part], path: path}
	d := s.download.scan(s)
	return d, cmp.Or(s.download.err, s.fs.SyncDir(s.dir))
}

// Abandon gives up the download, if there is one.
func (s *Shelf) Abandon() error { return s.abandonAllBut("") }

func (s *Shelf) abandonAllBut(kept string) error {
	names, err := s.names()
	err = errors.Join(err, s.Close())
	for _, name := range names {
		if path := filepath.Join(s.dir, name); strings.HasSuffix(name, partialSuffix) && path != kept {
			err = errors.Join(err, s.unlink(path))
		}
	}
	return err
}

// scan finds the pieces that are there by their digests, so no record of them has to be kept.
// It writes them again, since a failed sync may have left them in the cache alone.
func (p *partial) scan(s *Shelf) *Download {
	d := &Download{id: p.id, here: []bool{false}}
	in, err := s.fs.OpenReader(p.path + partialSuffix)
	if err != nil {
		return d
	}
	defer in.Close()
	if d.manifest, _, err = readManifest(in, p.id); err != nil {
		return d
	}
	d.here = make([]bool, d.manifest.pieces())
	d.markHere(0)
	p.err = p.put(d.manifest.root, 0)
	for number := 1; number < d.checkable() && p.err == nil; number++ {
		if data, err := d.manifest.read(in, number, p.buf); err == nil {
			offset, _ := d.manifest.place(number)
			p.err = p.put(data, offset)
			d.markHere(number)
		}
	}
	return d
}

// Put writes a piece of the part that was begun last.
func (s *Shelf) Put(p *Piece) error {
	d := s.download
	if d.err == nil {
		d.err = d.put(p.data, p.offset)
	}
	return d.err
}

// Finish puts the part on the shelf, once all its pieces have been put.
func (s *Shelf) Finish() error {
	p := s.download
	if s.download = nil; p.err != nil {
		return errors.Join(p.err, p.Close())
	}
	if err := s.name(p, p.path+partialSuffix, p.path); err != nil {
		return err
	}
	s.load(p.path, p.part, p.id)
	return nil
}

// Close closes the file of a download. The shelf can still be read.
func (s *Shelf) Close() error {
	p := s.download
	if s.download = nil; p == nil {
		return nil
	}
	return p.Close()
}
