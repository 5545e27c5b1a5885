package store

import (
	"bytes"
	"slices"
)

// readAhead takes in a segment of the usual size at once.
const readAhead = 2 * maxJournalSize

// journalReader reads a segment through a window, since one that has many large votes is
// too large to hold twice.
type journalReader struct {
	file namedFile
	size int64

	window []byte
	start  int64 // of the window
	err    error // the first failure, after which the file seems to end
}

// bytesAt returns size bytes, or as many as the file has. They are good until the next call.
func (r *journalReader) bytesAt(offset, size int64) []byte {
	if size = min(size, r.size-offset); size <= 0 || r.err != nil {
		return nil
	}
	if offset < r.start || offset+size > r.start+int64(len(r.window)) {
		length := min(max(size, readAhead), r.size-offset)
		r.start, r.window = offset, slices.Grow(r.window[:0], int(length))[:length]
		if _, r.err = r.file.ReadAt(r.window, offset); r.err != nil {
			return nil
		}
	}
	return r.window[offset-r.start:][:size]
}

// record reads the record at an offset, if it is intact.
func (r *journalReader) record(s salt, offset int64) (f frame, body []byte, ok bool) {
	if f, ok = s.parseFrame(r.bytesAt(offset, frameSize), offset); !ok {
		return f, nil, false
	}
	return s.parseRecord(r.bytesAt(offset, frameSize+f.size), offset)
}

// anyFrame reports whether a frame is intact anywhere from an offset on.
func (r *journalReader) anyFrame(h *journalHeader, offset int64) bool {
	afterKind := []byte{h.version, formatVariant, 0}
	// The pieces overlap, so that each frame lies wholly in one.
	for ; offset < r.size; offset += readAhead - frameSize {
		piece := r.bytesAt(offset, readAhead)
		for at := 0; at < len(piece); at++ {
			skip := bytes.Index(piece[at+1:], afterKind)
			if skip < 0 {
				break
			}
			at += skip
			if f, ok := h.salt.parseFrame(piece[at:], offset+int64(at)); ok && (f.kind == kindCommit || f.kind == kindVotes) {
				return true
			}
		}
	}
	return false
}
