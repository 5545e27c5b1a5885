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

// view reads the block log and the index as they were after one commit.
type view struct {
	*folder
	ends
}

// ReadAt reads the block log, up to its end at most.
func (v *view) ReadAt(p []byte, position int64) (int, error) {
	inFiles := min(max(v.synced-position, 0), int64(len(p)))
	n, err := v.eachSegment(p[:inFiles], position, func(piece []byte, segment, offset int64) error {
		return v.readAt(blocksName(segment), piece, offset)
	})
	if err != nil || n == len(p) {
		return n, err
	}
	return n + copy(p[n:], v.tail[position+inFiles-v.synced:]), nil
}

// record reads the record at e, checks it and returns its body.
func (v *view) record(kind byte, e extent) ([]byte, error) {
	if e.end() > v.end() {
		return nil, v.logDamage(e.position, beyondTheEnd)
	}
	b := make([]byte, e.size)
	if _, err := v.ReadAt(b, e.position); err != nil {
		return nil, err
	}
	return v.body(kind, b, e.position)
}

func (v *view) body(kind byte, record []byte, position int64) ([]byte, error) {
	frame, body, ok := v.salt().parseRecord(record, position)
	switch {
	case !ok:
		return nil, v.logDamage(position, badChecksum)
	case frame.newer():
		return nil, newerFormat(v.dir, frame.version, frame.epoch)
	case frame.kind != kind || frameSize+len(body) != len(record):
		return nil, v.logDamage(position, "a record is not the one that belongs here")
	}
	return body, nil
}

// scan checks every record from a position on, and shows visit each block's
// record, whose body is valid only during the call.
func (v *view) scan(position int64, visit func(body []byte, e extent) error) error {
	length := v.end() - position
	in := bufio.NewReaderSize(io.NewSectionReader(v, position, length), int(min(length, scanBuffer)))
	record := make([]byte, frameSize)
	for position < v.end() {
		if position+frameSize > v.end() {
			return v.logDamage(position, beyondTheEnd)
		}
		if _, err := io.ReadFull(in, record[:frameSize]); err != nil {
			return err
		}
		frame, ok := v.salt().parseFrame(record[:frameSize], position)
		e := extent{position, frameSize + frame.size}
		if !ok {
			return v.logDamage(position, badChecksum)
		} else if e.end() > v.end() {
			return v.logDamage(position, beyondTheEnd)
		}
		record = slices.Grow(record[:frameSize], int(frame.size))[:e.size]
		if _, err := io.ReadFull(in, record[frameSize:]); err != nil {
			return err
		}
		kind := byte(kindPayload)
		if frame.kind == kindBlock {
			kind = kindBlock
		}
		body, err := v.body(kind, record, position)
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

func (v *view) parseBlock(body []byte, position int64) (*blockRecord, error) {
	d := decoder{rest: body}
	header, err := chain.ParseHeader(d.bytes())
	if err != nil {
		return nil, v.logDamage(position, err.Error())
	}
	r := &blockRecord{header, d.bytes(), make([]extent, len(header.Parts))}
	for i := range r.batches {
		r.batches[i] = d.extent()
	}
	if !d.done() {
		return nil, v.logDamage(position, "a block is malformed")
	}
	return r, nil
}

// blockRecord finds a block by the index.
func (v *view) blockRecord(height uint64) (*blockRecord, error) {
	entries, err := v.entries(height, 1)
	if err != nil {
		return nil, err
	}
	body, err := v.record(kindBlock, entries[0].extent)
	if err != nil {
		return nil, err
	}
	r, err := v.parseBlock(body, entries[0].position)
	if err == nil && (r.header.Height != height || r.header.Hash != entries[0].hash) {
		return nil, v.logDamage(entries[0].position, fmt.Sprintf("block %d is not the one that was stored", height))
	}
	return r, err
}

func (v *view) block(height uint64) (*chain.Block, error) {
	r, err := v.blockRecord(height)
	if err != nil {
		return nil, err
	}
	payloads := make([][]byte, len(r.batches))
	for i, e := range r.batches {
		if payloads[i], err = v.record(kindPayload, e); err != nil {
			return nil, err
		}
	}
	b, err := chain.NewBlock(r.header, payloads, r.summary)
	if err != nil {
		return nil, v.logDamage(r.batches[0].position, err.Error())
	}
	return b, nil
}
