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
}

// load reads the newest journal segment, and changes nothing.
func (f *folder) load() (*contents, error) {
	files, generation, err := f.list()
	if err != nil {
		return nil, err
	}
	name := journalName(generation)
	segment := make([]byte, files[name])
	if err := f.readAt(name, segment, 0); err != nil {
		return nil, err
	}
	return f.replay(generation, segment)
}

// replay sums up a segment's commits, as far as the first that is not intact. That
// one was torn by a crash, and never acknowledged, if no other was begun after it.
func (f *folder) replay(generation uint64, segment []byte) (*contents, error) {
	name := journalName(generation)
	header, err := f.parseHeader(generation, segment)
	if err != nil {
		return nil, err
	}
	c := &contents{journalHeader: header}
	for offset := int64(headerSize); ; {
		frame, body, ok := header.salt.parseRecord(segment[offset:], offset)
		switch {
		case !ok && offset == headerSize:
			return nil, f.damage(name, offset, "the first record fails its checksum")
		case !ok && header.anyFrame(segment, offset+frameSize+frame.size):
			return nil, f.damage(name, offset, "a record fails its checksum, and later ones follow")
		case !ok:
			return c, nil
		case frame.newer():
			return nil, newerFormat(f.path(name), frame.version, frame.epoch)
		}
		next, ok := parseCommit(frame.version, body)
		if !ok || frame.kind != kindCommit || !c.follows(next) {
			return nil, f.damage(name, offset, "a record is malformed")
		}
		c.apply(next)
		offset += frameSize + frame.size
	}
}

// anyFrame reports whether a commit's frame is intact anywhere from offset on.
func (h *journalHeader) anyFrame(segment []byte, offset int64) bool {
	start := []byte{kindCommit, h.version, membershipEpoch, 0}
	for ; offset < int64(len(segment)); offset++ {
		skip := bytes.Index(segment[offset:], start)
		if skip < 0 {
			break
		}
		offset += int64(skip)
		if _, ok := h.salt.parseFrame(segment[offset:], offset); ok {
			return true
		}
	}
	return false
}

func (f *folder) parseHeader(generation uint64, b []byte) (h journalHeader, err error) {
	name := journalName(generation)
	if len(b) < 12 || !bytes.HasPrefix(b, []byte(journalMagic)) {
		return h, f.damage(name, 0, "it does not start as a journal does")
	}
	// The rest of a newer header may be laid out differently.
	if version, epoch := int(le.Uint16(b[8:])), int(le.Uint16(b[10:])); version > formatVersion || epoch > membershipEpoch {
		return h, newerFormat(f.path(name), version, epoch)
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
