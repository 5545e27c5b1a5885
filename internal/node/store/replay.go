package store

import (
	"bytes"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// contents is what a folder's journal says.
type contents struct {
	journalHeader
	state
	layout
	length int64 // of its intact records
}

func (c *contents) view(f *folder) *view {
	return &view{&folder{fs: f.fs, dir: f.dir, label: c.label}, c.ends, c.layout}
}

// load reads the newest journal segment, and changes nothing.
func (f *folder) load() (*contents, error) {
	files, generation, err := f.list()
	if err != nil {
		return nil, err
	}
	name := journalName(generation)
	segment := &journalReader{file: namedFile{f, name}, size: files[name]}
	c, err := f.replay(generation, segment)
	if segment.err != nil {
		return nil, segment.err
	} else if err == nil {
		c.layout = c.layoutOf(files, &c.ends)
	}
	return c, err
}

// replay sums up a segment's commits, as far as the first record that is not intact. That
// one was torn by a crash, and never acknowledged, if no other was begun after it.
func (f *folder) replay(generation uint64, segment *journalReader) (*contents, error) {
	name := journalName(generation)
	header, err := f.parseHeader(generation, segment.bytesAt(0, headerSize))
	if err != nil {
		return nil, err
	}
	c := &contents{journalHeader: header}
	var ahead []vote // of a commit that is yet to come
	for offset, hasBase := int64(headerSize), false; ; {
		frame, body, ok := segment.record(header.salt, offset)
		switch {
		case !ok && !hasBase:
			return nil, f.damage(name, offset, "a record of the first commit fails its checksum")
		case !ok && segment.anyFrame(&header, offset+frameSize+frame.size):
			return nil, f.damage(name, offset, "a record fails its checksum, and later ones follow")
		case !ok:
			c.length = offset
			return c, nil
		case frame.newer():
			return nil, newerFormat(f.path(name), frame.version, frame.variant)
		}
		if frame.kind == kindVotes {
			ahead, ok = parseVotes(ahead, body)
		} else if next, parsed := parseCommit(frame.version, body); parsed && frame.kind == kindCommit && c.follows(c.complete(next)) {
			next.votes = append(ahead, next.votes...)
			c.apply(next)
			ahead, hasBase = nil, true
		} else {
			ok = false
		}
		if !ok {
			return nil, f.damage(name, offset, "a record is malformed")
		}
		offset += frameSize + frame.size
	}
}

func (f *folder) parseHeader(generation uint64, b []byte) (h journalHeader, err error) {
	name := journalName(generation)
	if len(b) < 12 || !bytes.HasPrefix(b, []byte(journalMagic)) {
		return h, f.damage(name, 0, "it does not start as a journal does")
	}
	// The rest of a newer header may be laid out differently.
	if version, variant := int(le.Uint16(b[8:])), int(le.Uint16(b[10:])); version > formatVersion || variant > formatVariant {
		return h, newerFormat(f.path(name), version, variant)
	}
	if len(b) < headerSize || le.Uint32(b[headerSize-4:]) != checksum(b[:headerSize-4]) {
		return h, f.damage(name, 0, "the header fails its checksum")
	}
	h.self, h.identity, h.segmentSize = int(le.Uint32(b[12:])), chain.Hash(b[16:]), int64(le.Uint64(b[48:]))
	h.generation, h.salt, h.version = le.Uint64(b[56:]), salt(le.Uint32(b[64:])), b[8]
	if h.generation != generation || h.segmentSize <= 0 || h.segmentSize > maxSegmentSize || h.segmentSize%vfs.PageSize != 0 {
		return h, f.damage(name, 0, "the header does not fit the file")
	}
	return h, nil
}
