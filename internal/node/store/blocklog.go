package store

import (
	"bufio"
	"fmt"
	"io"
	"slices"

	"github.com/dbft/dbft/internal/node/chain"
)

const (
	scanBuffer = 256 << 10

	badChecksum  = "a record fails its checksum"
	beyondTheEnd = "a record goes beyond the end of the block log"
)

// snapshot reads the block log and the index as they were after one commit.
type snapshot struct {
	*folder
	view
}

// ReadAt reads the block log, up to its end at most.
func (s *snapshot) ReadAt(p []byte, position int64) (int, error) {
	inFiles := min(max(s.synced-position, 0), int64(len(p)))
	n, err := s.eachSegment(p[:inFiles], position, func(piece []byte, segment, offset int64) error {
		return s.readAt(blocksName(segment), piece, offset)
	})
	if err != nil || n == len(p) {
		return n, err
	}
	return n + copy(p[n:], s.tail[position+inFiles-s.synced:]), nil
}

// record reads the record at e, checks it and returns its body.
func (s *snapshot) record(kind byte, e extent) ([]byte, error) {
	if e.end() > s.end() {
		return nil, s.logDamage(e.position, beyondTheEnd)
	}
	b := make([]byte, e.size)
	if _, err := s.ReadAt(b, e.position); err != nil {
		return nil, err
	}
	return s.body(kind, b, e.position)
}

func (s *snapshot) body(kind byte, record []byte, position int64) ([]byte, error) {
	frame, body, ok := s.seal().parseRecord(record, position)
	switch {
	case !ok:
		return nil, s.logDamage(position, badChecksum)
	case frame.newer():
		return nil, newerFormat(s.dir, frame.version, frame.epoch)
	case frame.kind != kind || frameSize+len(body) != len(record):
		return nil, s.logDamage(position, "a record is not the one that belongs here")
	}
	return body, nil
}

// scan checks every record from a position on, and shows visit each block's
// record, whose body is valid only during the call.
func (s *snapshot) scan(position int64, visit func(body []byte, e extent) error) error {
	length := s.end() - position
	in := bufio.NewReaderSize(io.NewSectionReader(s, position, length), int(min(length, scanBuffer)))
	record := make([]byte, frameSize)
	for position < s.end() {
		if position+frameSize > s.end() {
			return s.logDamage(position, beyondTheEnd)
		}
		if _, err := io.ReadFull(in, record[:frameSize]); err != nil {
			return err
		}
		frame, ok := s.seal().parseFrame(record[:frameSize], position)
		e := extent{position, frameSize + frame.size}
		if !ok {
			return s.logDamage(position, badChecksum)
		} else if e.end() > s.end() {
			return s.logDamage(position, beyondTheEnd)
		}
		record = slices.Grow(record[:frameSize], int(frame.size))[:e.size]
		if _, err := io.ReadFull(in, record[frameSize:]); err != nil {
			return err
		}
		kind := byte(kindPayload)
		if frame.kind == kindBlock {
			kind = kindBlock
		}
		body, err := s.body(kind, record, position)
		if err == nil && kind == kindBlock {
			err = visit(body, e)
		}
		if err != nil {
			return err
		}
		position = e.end()
	}
	return nil
}

// blockRecord is a block in the block log. Its batches are earlier records.
type blockRecord struct {
	header  *chain.Header
	summary []byte
	batches []extent
}

func (r *blockRecord) append(b []byte) []byte {
	b = appendBytes(appendBytes(b, r.header.Encoded), r.summary)
	for _, e := range r.batches {
		b = appendExtent(b, e)
	}
	return b
}

func (s *snapshot) parseBlock(body []byte, position int64) (*blockRecord, error) {
	d := decoder{rest: body}
	header, err := chain.ParseHeader(d.bytes())
	if err != nil {
		return nil, s.logDamage(position, err.Error())
	}
	r := &blockRecord{header, d.bytes(), make([]extent, len(header.Parts))}
	for i := range r.batches {
		r.batches[i] = d.extent()
	}
	if !d.done() {
		return nil, s.logDamage(position, "a block is malformed")
	}
	return r, nil
}

// blockRecord finds a block by the index.
func (s *snapshot) blockRecord(height uint64) (*blockRecord, error) {
	entries, err := s.entries(height, 1)
	if err != nil {
		return nil, err
	}
	body, err := s.record(kindBlock, entries[0].extent)
	if err != nil {
		return nil, err
	}
	r, err := s.parseBlock(body, entries[0].position)
	if err == nil && (r.header.Height != height || r.header.Hash != entries[0].hash) {
		return nil, s.logDamage(entries[0].position, fmt.Sprintf("block %d is not the one that was stored", height))
	}
	return r, err
}

func (s *snapshot) block(height uint64) (*chain.Block, error) {
	r, err := s.blockRecord(height)
	if err != nil {
		return nil, err
	}
	payloads := make([][]byte, len(r.batches))
	for i, e := range r.batches {
		if payloads[i], err = s.record(kindPayload, e); err != nil {
			return nil, err
		}
	}
	b, err := chain.NewBlock(r.header, payloads, r.summary)
	if err != nil {
		return nil, s.logDamage(r.batches[0].position, err.Error())
	}
	return b, nil
}
