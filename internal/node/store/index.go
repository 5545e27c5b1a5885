package store

import (
	"fmt"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

const indexEntrySize = 48

// indexEntry is a block's hash and place. The index has one for each height, in order.
type indexEntry struct {
	hash chain.Hash
	extent
}

// isLost reports whether the entry was rebuilt while the block's record was damaged too. It
// then has only a position, that of the first byte at which the record could be.
func (e indexEntry) isLost() bool { return e.size == 0 }

// entryPosition is where an entry is in an index that begins at height 1.
func entryPosition(height uint64) int64 { return int64(height-1) * indexEntrySize }

// indexOffset is where an entry is in the index file.
func (v *view) indexOffset(height uint64) int64 { return entryPosition(height - v.indexFrom) }

func (s salt) writeEntry(index *appender, height uint64, e indexEntry) {
	b := append(make([]byte, 0, indexEntrySize), e.hash[:]...)
	b = le.AppendUint32(le.AppendUint64(b, uint64(e.position)), uint32(e.size))
	index.write(le.AppendUint32(b, s.sum(entryPosition(height), b)))
}

func (s salt) parseEntry(b []byte, height uint64) (indexEntry, bool) {
	position := le.Uint64(b[32:])
	e := indexEntry{chain.Hash(b), extent{int64(position), int64(le.Uint32(b[40:]))}}
	return e, le.Uint32(b[44:]) == s.sum(entryPosition(height), b[:44]) && position <= maxPosition && (e.size > frameSize || e.isLost())
}

// entries returns count entries of the index, starting at the height from.
func (v *view) entries(from uint64, count int) ([]indexEntry, error) {
	if count == 0 {
		return nil, nil
	}
	if last := v.height(); from == 0 || from > last || uint64(count) > last-from+1 {
		missing := max(from, last+1)
		if from == 0 {
			missing = 0
		}
		return nil, fmt.Errorf("%w: height %d; the last is %d", ErrNoBlock, missing, last)
	}
	if from <= v.pruned {
		return nil, &PrunedError{from, v.pruned + 1}
	}
	first := from - 1
	entries := make([]indexEntry, 0, count)
	if first < v.indexed {
		b := make([]byte, min(uint64(count), v.indexed-first)*indexEntrySize)
		if err := v.read(indexFile(v.indexFrom), b, v.indexOffset(from)); err != nil {
			return nil, inBlock(from, err)
		}
		for height := from; len(b) > 0; b, height = b[indexEntrySize:], height+1 {
			e, ok := v.salt().parseEntry(b, height)
			if !ok {
				return nil, inBlock(height, v.damage(indexFile(v.indexFrom), v.indexOffset(height), "an entry fails its checksum"))
			}
			entries = append(entries, e)
		}
	}
	if missing := count - len(entries); missing > 0 {
		entries = append(entries, v.recent[max(first, v.indexed)-v.indexed:][:missing]...)
	}
	return entries, nil
}

// extendIndex moves the recent entries to the index file.
func (v *view) extendIndex() error {
	if len(v.recent) == 0 {
		return nil
	}
	// The page that is written again may be unreadable, which must not stop the node.
	name, length := indexFile(v.indexFrom), v.indexOffset(v.indexed+1)
	page := make([]byte, length%vfs.PageSize)
	start := length - int64(len(page))
	if _, err := (salvaged{namedFile{v.folder, name}, sectorSize}).ReadAt(page, start); err != nil {
		return err
	}
	return v.appendTo(name, start, func(index *appender) error {
		index.write(page)
		for i, e := range v.recent {
			v.salt().writeEntry(index, v.indexed+1+uint64(i), e)
		}
		return nil
	})
}
