package store

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/dbft/dbft/internal/node/store/vfs"
)

// layout says which files hold the block log and the index. It follows from their names, so
// one rename changes it, whatever the journal is doing. A copy stays valid.
type layout struct {
	// cuts are where a file of the block log begins within a segment, in ascending order.
	cuts []int64
	// indexFrom is the height before the index file's first entry.
	indexFrom uint64
}

// layoutOf passes over the files that are left from pruning, or from a jump that was cut short.
func (l *label) layoutOf(files listing, e *ends) (found layout) {
	hasIndex := false
	for name := range files {
		if start, ok := l.startOf(name); ok && start%l.segmentSize != 0 {
			found.cuts = append(found.cuts, start)
		} else if from, ok := indexFromOf(name); ok && from <= e.needlessEntries() {
			found.indexFrom, hasIndex = max(found.indexFrom, from), true
		}
	}
	if slices.Sort(found.cuts); !hasIndex {
		found.indexFrom = e.needlessEntries()
	}
	return found
}

func (l *layout) cut(position int64) {
	if i, found := slices.BinarySearch(l.cuts, position); !found {
		l.cuts = slices.Insert(slices.Clone(l.cuts), i, position)
	}
}

// fileAt returns the stretch of the block log that belongs in the same file as a position.
func (l *layout) fileAt(position, segmentSize int64) (start, end int64) {
	start = position - position%segmentSize
	end = start + segmentSize
	next, _ := slices.BinarySearch(l.cuts, position+1)
	if next > 0 {
		start = max(start, l.cuts[next-1])
	}
	if next < len(l.cuts) {
		end = min(end, l.cuts[next])
	}
	return start, end
}

// fileFrom names the file of the block log that starts at a position.
func (l *label) fileFrom(start int64) string {
	name := blocksName(start / l.segmentSize)
	if offset := start % l.segmentSize; offset != 0 {
		return fmt.Sprintf("%s-%010d", name, offset)
	}
	return name
}

func (l *label) startOf(name string) (start int64, ok bool) {
	first, second, _ := strings.Cut(strings.TrimPrefix(name, blocksPrefix), "-")
	segment, _ := strconv.ParseUint(first, 10, 63)
	offset, _ := strconv.ParseUint(second, 10, 63)
	start = int64(segment)*l.segmentSize + int64(offset)
	return start, start >= 0 && start%vfs.PageSize == 0 && name == l.fileFrom(start)
}

func indexFile(from uint64) string {
	if from == 0 {
		return indexName
	}
	return fmt.Sprintf("%s-%010d", indexName, from)
}

func indexFromOf(name string) (from uint64, ok bool) {
	from, _ = strconv.ParseUint(strings.TrimPrefix(name, indexName+"-"), 10, 64)
	return from, name == indexFile(from)
}
