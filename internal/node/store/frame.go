package store

import (
	"encoding/binary"
	"hash/crc32"
	"math"
)

const (
	formatVersion = 2
	// formatVariant follows the version in frames and in the journal's header. It is 0 in every format so far.
	formatVariant = 0

	frameSize   = 16
	maxBodySize = math.MaxInt32 - frameSize
)

// The kinds of record.
const (
	kindCommit  = 'C' // in the journal
	kindVotes   = 'V' // in the journal, ahead of a commit that has no room for them
	kindPayload = 'P' // in the block log
	kindBlock   = 'B' // in the block log
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func checksum(b []byte) uint32 { return crc32.Checksum(b, castagnoli) }

// A salt ties checksums to one file and to a position in it, so that a record
// which is left over, misplaced or inside a payload does not pass for a real one.
type salt uint32

func (s salt) sum(position int64, b []byte) uint32 {
	return crc32.Update(uint32(s)^uint32(position)^uint32(position>>32), castagnoli, b)
}

// frame is what precedes a record's body, in the journal and in the block log.
type frame struct {
	kind             byte
	version, variant int
	size             int64
	bodySum          uint32
}

func (s salt) appendFrame(b []byte, kind byte, position int64, body []byte) []byte {
	b = le.AppendUint16(append(b, kind, formatVersion), formatVariant)
	b = le.AppendUint32(le.AppendUint32(b, uint32(len(body))), checksum(body))
	return le.AppendUint32(b, s.sum(position, b[len(b)-(frameSize-4):]))
}

// parseFrame reads the frame that b starts with, if it is intact.
func (s salt) parseFrame(b []byte, position int64) (frame, bool) {
	if len(b) < frameSize || b[1] == 0 || le.Uint32(b[12:]) != s.sum(position, b[:12]) {
		return frame{}, false
	}
	return frame{b[0], int(b[1]), int(le.Uint16(b[2:])), int64(le.Uint32(b[4:])), le.Uint32(b[8:])}, true
}

// parseRecord reads the record that b starts with, if it is intact.
func (s salt) parseRecord(b []byte, position int64) (f frame, body []byte, ok bool) {
	f, ok = s.parseFrame(b, position)
	if !ok || f.size > int64(len(b)-frameSize) {
		return f, nil, false
	}
	body = b[frameSize : frameSize+f.size : frameSize+f.size]
	return f, body, checksum(body) == f.bodySum
}

func (f frame) newer() bool { return f.version > formatVersion || f.variant != formatVariant }

// extent locates a record in the block log, frame included.
type extent struct{ position, size int64 }

func (e extent) end() int64 { return e.position + e.size }
