package store

import (
	"bufio"
	"errors"
	"fmt"
	"io"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

const (
	indexDraftName = indexName + ".new"
	scanBuffer     = 256 << 10
)

func (d *Disk) rebuildIndex() error {
	d.tidying.Lock()
	defer d.tidying.Unlock()
	return d.rewriteIndex()
}

// rewriteIndex writes the index file afresh, without what is pruned. Append waits only for the
// last step, which takes in the entries that were added meanwhile.
func (d *Disk) rewriteIndex() error {
	before := d.latest.Load()
	from := before.needlessEntries()
	err := before.draftIndex(from, from)
	if err == nil {
		err = d.adoptIndex(from, before.indexed)
	}
	if err != nil {
		return errors.Join(err, d.folder.remove(indexDraftName))
	} else if from == before.indexFrom {
		return nil
	}
	return d.folder.remove(indexFile(before.indexFrom))
}

func (d *Disk) adoptIndex(from, drafted uint64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.failure != nil {
		return d.failure
	}
	if err := d.view().draftIndex(from, drafted); err != nil {
		return err
	}
	if err := d.folder.rename(indexDraftName, indexFile(from)); err != nil {
		return d.fail(err)
	}
	d.layout.indexFrom = from
	d.publish()
	return nil
}

// draftIndex continues a new index file, which begins after one height, after another. It keeps the old
// entries that are intact, since they may be all that is left of a block, and looks for the others' records.
func (v *view) draftIndex(from, drafted uint64) error {
	start, end := v.indexOffset(drafted+1), v.indexOffset(v.indexed+1)
	file := salvaged{namedFile{v.folder, indexFile(v.indexFrom)}, sectorSize}
	old := bufio.NewReaderSize(io.NewSectionReader(file, start, end-start), int(min(end-start, scanBuffer)))
	return v.appendTo(indexDraftName, entryPosition(drafted+1-from), func(index *appender) (err error) {
		e := indexEntry{extent: extent{position: v.start}}
		log, encoded := scanner{view: v}, make([]byte, indexEntrySize)
		for height := drafted + 1; height <= v.indexed; height++ {
			if _, err := io.ReadFull(old, encoded); err != nil {
				return err
			}
			if kept, ok := v.salt().parseEntry(encoded, height); ok && !kept.isLost() {
				e = kept
			} else if e, err = log.entryAfter(e, height); err != nil {
				return err
			}
			v.salt().writeEntry(index, height, e)
		}
		return nil
	})
}

// scanner goes forwards through the block log's intact block records, over any damage.
type scanner struct {
	*view
	in       *bufio.Reader
	position int64 // of in

	header *chain.Header // of the last record that was found
	found  extent
}

// entryAfter returns the entry of a height, given that of the height before.
func (s *scanner) entryAfter(previous indexEntry, height uint64) (indexEntry, error) {
	if s.in == nil || previous.end() > s.position {
		s.position = min(max(previous.end(), s.start), s.end())
		length := s.end() - s.position
		s.in = bufio.NewReaderSize(io.NewSectionReader(salvaged{s.view, vfs.PageSize}, s.position, length), int(min(length, scanBuffer)))
	}
	for (s.header == nil || s.header.Height < height) && s.position+frameSize <= s.end() {
		if err := s.advance(); err != nil {
			return indexEntry{}, err
		}
	}
	switch {
	case s.header == nil || s.header.Height != height:
		return indexEntry{extent: extent{position: previous.end()}}, nil
	case !previous.isLost() && s.header.Parent != previous.hash:
		return indexEntry{}, s.outOfPlace(s.header, s.found)
	}
	return indexEntry{s.header.Hash, s.found}, nil
}

// advance passes one record, or one byte if no frame starts here.
func (s *scanner) advance() error {
	b, err := s.in.Peek(frameSize)
	if err != nil {
		return err
	}
	frame, ok := s.salt().parseFrame(b, s.position)
	e := extent{s.position, frameSize + frame.size}
	switch {
	case !ok || frame.kind != kindPayload && frame.kind != kindBlock || e.end() > s.end():
		e.size = 1
	case frame.kind == kindBlock:
		return s.readBlock(e)
	}
	s.position = e.end()
	_, err = s.in.Discard(int(e.size))
	return err
}

func (s *scanner) readBlock(e extent) error {
	record := make([]byte, e.size)
	if _, err := io.ReadFull(s.in, record); err != nil {
		return err
	}
	s.position = e.end()
	_, body, ok := s.salt().parseRecord(record, e.position)
	if !ok {
		return nil
	}
	r, err := s.parseBlock(body, e.position)
	if err != nil {
		return err
	} else if r.header.Height > s.height() || s.header != nil && r.header.Height <= s.header.Height {
		return s.outOfPlace(r.header, e)
	}
	s.header, s.found = r.header, e
	return nil
}

// outOfPlace is for a record that chance cannot have made. Nothing is guessed then.
func (s *scanner) outOfPlace(h *chain.Header, e extent) error {
	return s.logDamage(e.position, fmt.Sprintf("block %d is out of place", h.Height))
}
