package store

import (
	"fmt"

	"github.com/dbft/dbft/internal/node/chain"
)

const indexEntrySize = 48

// indexEntry is a block's hash and place. The index has one for each height, in order.
type indexEntry struct {
	hash chain.Hash
	extent
}

func (s salt) writeEntry(index *appender, e indexEntry) {
	b := append(make([]byte, 0, indexEntrySize), e.hash[:]...)
	b = le.AppendUint32(le.AppendUint64(b, uint64(e.position)), uint32(e.size))
	index.write(le.AppendUint32(b, s.sum(index.end(), b)))
}

func (s salt) parseEntry(b []byte, offset int64) (indexEntry, bool) {
	position := le.Uint64(b[32:])
	e := indexEntry{chain.Hash(b), extent{int64(position), int64(le.Uint32(b[40:]))}}
	return e, le.Uint32(b[44:]) == s.sum(offset, b[:44]) && position <= maxPosition && e.size > frameSize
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
	first := from - 1
	entries := make([]indexEntry, 0, count)
	if first < v.indexed {
		b := make([]byte, min(uint64(count), v.indexed-first)*indexEntrySize)
		offset := int64(first) * indexEntrySize
		if err := v.readAt(indexName, b, offset); err != nil {
			return nil, err
		}
		for ; len(b) > 0; b, offset = b[indexEntrySize:], offset+indexEntrySize {
			e, ok := v.salt().parseEntry(b, offset)
			if !ok {
				return nil, v.damage(indexName, offset, "an entry fails its checksum")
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
	return v.appendTo(indexName, int64(v.indexed)*indexEntrySize, func(index *appender) error {
		for _, e := range v.recent {
			v.salt().writeEntry(index, e)
		}
		return nil
	})
}

// rebuildIndex writes the index file afresh from the block log.
func (v *view) rebuildIndex() error {
	const draftName = indexName + ".new"
	err := v.appendTo(draftName, 0, func(index *appender) error {
		return v.scanChain(func(_ uint64, e indexEntry) error {
			v.salt().writeEntry(index, e)
			return nil
		})
	})
	if err != nil {
		return err
	}
	return v.rename(draftName, indexName)
}

// scanChain checks the whole block log, and shows visit what the index should hold.
func (v *view) scanChain(visit func(height uint64, e indexEntry) error) error {
	var height uint64
	err := v.scan(0, func(body []byte, e extent) error {
		r, err := v.parseBlock(body, e.position)
		if err != nil {
			return err
		}
		if height++; r.header.Height != height || height > v.height() {
			return v.logDamage(e.position, fmt.Sprintf("block %d is out of place", r.header.Height))
		}
		return visit(height, indexEntry{r.header.Hash, e})
	})
	if err == nil && height != v.height() {
		return v.logDamage(v.end(), fmt.Sprintf("the block log has %d of %d blocks", height, v.height()))
	}
	return err
}
