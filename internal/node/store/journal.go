package store

import (
	"errors"
	"fmt"
	"maps"
	"slices"
)

const (
	journalMagic = "dbftdata"
	headerSize   = 72
	// maxJournalSize is where a segment is replaced, and so about what start-up reads.
	maxJournalSize = 1 << 20
	// maxRecordVotes is how many bytes of votes one record takes, unless it has only one.
	maxRecordVotes = 8 << 20
)

// journalHeader starts each segment of the journal.
type journalHeader struct {
	label
	generation uint64
	salt       salt
	version    byte
}

func (h *journalHeader) appendHeader(b []byte) []byte {
	b = le.AppendUint16(le.AppendUint16(append(b, journalMagic...), formatVersion), formatVariant)
	b = append(le.AppendUint32(b, uint32(h.self)), h.identity[:]...)
	b = le.AppendUint64(le.AppendUint64(b, uint64(h.segmentSize)), h.generation)
	b = le.AppendUint32(b, uint32(h.salt))
	return le.AppendUint32(b, checksum(b[len(b)-(headerSize-4):]))
}

// journal appends commits to a segment. The segment's first commit
// holds all that is still needed of the segments before.
type journal struct {
	journalHeader
	out   *appender
	limit int64
	body  []byte // reused from one commit to the next
}

// startJournal puts a segment with a first commit in the place of the older ones.
// It overwrites the spare file, since a sync is cheapest when no file grows.
func (f *folder) startJournal(generation uint64, first *commit) (*journal, error) {
	files, err := f.fs.List(f.dir)
	if err != nil {
		return nil, err
	}
	j := &journal{journalHeader: journalHeader{f.label, generation, salt(f.fs.Salt()), formatVersion}}
	size := min(f.segmentSize, maxJournalSize)
	var length int64
	err = f.appendTo(spareName, 0, func(a *appender) error {
		err := j.begin(a, first)
		if length = a.end(); files[spareName] < size && length < size {
			a.write(make([]byte, size-length))
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	// Doubling keeps the cost of copying many live votes in proportion to new ones.
	j.limit = max(size, 2*length)

	name := journalName(generation)
	if err := f.rename(spareName, name); err != nil {
		return nil, err
	}
	if err := f.retireJournals(files, 2*size); err != nil {
		return nil, err
	}
	file, err := f.fs.OpenWriter(f.path(name))
	if err != nil {
		return nil, err
	}
	if j.out, err = resumeAppender(file, namedFile{f, name}, length); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return j, nil
}

func (j *journal) begin(out *appender, first *commit) error {
	j.out = out
	out.write(j.appendHeader(nil))
	return j.write(first)
}

// retireJournals makes the listed segments the spare file, or removes those above a size.
func (f *folder) retireJournals(files listing, maxSpare int64) (err error) {
	for _, name := range slices.Sorted(maps.Keys(files)) {
		switch {
		case generationOf(name) == 0 || err != nil:
		case files[name] > maxSpare:
			err = f.fs.Remove(f.path(name))
		default:
			err = f.rename(name, spareName)
		}
	}
	return err
}

// write puts a commit's votes into as many records as they need. Only the last is the commit
// itself, so the others count for nothing without it.
func (j *journal) write(c *commit) error {
	last := *c
	for {
		count := fitting(last.votes, int(min(j.segmentSize, maxRecordVotes)))
		if count == len(last.votes) {
			return j.writeRecord(kindCommit, last.append(j.body[:0]))
		}
		if err := j.writeRecord(kindVotes, appendVotes(j.body[:0], last.votes[:count])); err != nil {
			return err
		}
		// A torn record with an intact one behind it would be taken for damage.
		if err := j.out.sync(); err != nil {
			return err
		}
		last.votes = last.votes[count:]
	}
}

func (j *journal) writeRecord(kind byte, body []byte) error {
	if len(body) > maxBodySize {
		return fmt.Errorf("%d bytes are more than a journal record holds", len(body))
	}
	if cap(body) <= maxJournalSize {
		j.body = body
	}
	j.out.write(j.salt.appendFrame(make([]byte, 0, frameSize), kind, j.out.end(), body))
	j.out.write(body)
	return nil
}

func (j *journal) commit(c *commit) error {
	if err := j.write(c); err != nil {
		return err
	}
	return j.out.sync()
}

func (j *journal) full() bool { return j.out.end() >= j.limit }

func (j *journal) close() error { return j.out.out.Close() }
