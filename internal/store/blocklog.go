package store

import (
	"fmt"

	"github.com/dbft/dbft/internal/chain"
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

func (s *snapshot) read(e extent) ([]byte, error) {
	if e.end() > s.end() {
		return nil, s.logDamage(e.position, "a record goes beyond the end of the block log")
	}
	b := make([]byte, e.size)
	_, err := s.ReadAt(b, e.position)
	return b, err
}

// record returns the body of a record, which it checks.
func (s *snapshot) record(kind byte, e extent) ([]byte, error) {
	b, err := s.read(e)
	if err != nil {
		return nil, err
	}
	frame, body, ok := s.seal().parseRecord(b, e.position)
	switch {
	case !ok:
		return nil, s.logDamage(e.position, "a record fails its checksum")
	case frame.newer():
		return nil, newerFormat(s.dir, frame.version, frame.epoch)
	case frame.kind != kind || frameSize+frame.size != e.size:
		return nil, s.logDamage(e.position, "a record is not the one that belongs here")
	}
	return body, nil
}

// scan checks every record from a position on, and shows the blocks to visit.
func (s *snapshot) scan(position int64, visit func(*blockRecord, extent) error) error {
	for position < s.end() {
		b, err := s.read(extent{position, frameSize})
		if err != nil {
			return err
		}
		frame, ok := s.seal().parseFrame(b, position)
		if !ok {
			return s.logDamage(position, "a record fails its checksum")
		}
		e := extent{position, frameSize + frame.size}
		var block *blockRecord
		if frame.kind != kindBlock {
			_, err = s.record(kindPayload, e)
		} else if block, err = s.blockAt(e); err == nil {
			err = visit(block, e)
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

func parseBlockRecord(body []byte) (*blockRecord, bool) {
	d := decoder{rest: body}
	header, err := chain.ParseHeader(d.bytes())
	if err != nil {
		return nil, false
	}
	r := &blockRecord{header, d.bytes(), make([]extent, len(header.Parts))}
	for i := range r.batches {
		r.batches[i] = d.extent()
	}
	return r, d.done()
}

func (s *snapshot) blockAt(e extent) (*blockRecord, error) {
	body, err := s.record(kindBlock, e)
	if err != nil {
		return nil, err
	}
	r, ok := parseBlockRecord(body)
	if !ok {
		return nil, s.logDamage(e.position, "a block is malformed")
	}
	return r, nil
}

// blockRecord finds a block by the index.
func (s *snapshot) blockRecord(height uint64) (*blockRecord, error) {
	entries, err := s.entries(height, 1)
	if err != nil {
		return nil, err
	}
	r, err := s.blockAt(entries[0].extent)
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
