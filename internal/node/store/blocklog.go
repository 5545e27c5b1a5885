package store

import (
	"fmt"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
)

// view reads the block log and the index as they were after one commit.
type view struct {
	*folder
	ends
	layout
}

// ReadAt reads the block log, up to its end at most.
func (v *view) ReadAt(p []byte, position int64) (int, error) {
	inFiles := min(max(v.synced-position, 0), int64(len(p)))
	n, err := v.eachFile(p[:inFiles], position, v.segmentSize, func(piece []byte, start, offset int64) error {
		return v.read(v.fileFrom(start), piece, offset)
	})
	if err != nil || n == len(p) {
		return n, err
	}
	return n + copy(p[n:], v.tail[position+inFiles-v.synced:]), nil
}

// record reads the record at e, checks it and returns its body.
func (v *view) record(kind byte, e extent) ([]byte, error) {
	if e.end() > v.end() {
		return nil, v.logDamage(e.position, "a record goes beyond the end of the block log")
	}
	b := make([]byte, e.size)
	if _, err := v.ReadAt(b, e.position); err != nil {
		return nil, err
	}
	frame, body, ok := v.salt().parseRecord(b, e.position)
	switch {
	case !ok:
		return nil, v.logDamage(e.position, "a record fails its checksum")
	case frame.newer():
		return nil, newerFormat(v.dir, frame.version, frame.variant)
	case frame.kind != kind || frameSize+len(body) != len(b):
		return nil, v.logDamage(e.position, "a record is not the one that belongs here")
	}
	return body, nil
}

// payload reads a batch. Its checksums would also fit another one, which an old copy of the
// file may have in the same place.
func (v *view) payload(e extent, digest chain.Hash) ([]byte, error) {
	body, err := v.record(kindPayload, e)
	if err == nil && instance.Sum(body) != digest {
		return nil, v.logDamage(e.position, "a batch does not match its digest")
	}
	return body, err
}

// blockRecord is a block in the block log. Its batches are earlier records.
type blockRecord struct {
	header  *chain.Header
	summary []byte
	batches []extent
	// horizon is a position before which neither this block nor a later one has a batch.
	horizon int64
}

// noHorizon is that of a record of format 1.
const noHorizon = -1

func (r *blockRecord) append(b []byte) []byte {
	b = appendBytes(appendBytes(b, r.header.Encoded), r.summary)
	for _, e := range r.batches {
		b = appendExtent(b, e)
	}
	return appendUints(b, uint64(r.horizon))
}

func (v *view) parseBlock(body []byte, position int64) (*blockRecord, error) {
	d := decoder{rest: body}
	header, err := chain.ParseHeader(d.bytes())
	if err != nil {
		return nil, v.logDamage(position, err.Error())
	}
	r := &blockRecord{header, d.bytes(), make([]extent, len(header.Parts)), noHorizon}
	for i := range r.batches {
		r.batches[i] = d.extent()
	}
	if len(d.rest) > 0 {
		r.horizon = int64(d.upTo(uint64(position)))
	}
	if !d.done() {
		return nil, v.logDamage(position, "a block is malformed")
	}
	return r, nil
}

// blockRecord reads the record that an entry of the index names.
func (v *view) blockRecord(height uint64, e indexEntry) (*blockRecord, error) {
	body, err := v.record(kindBlock, e.extent)
	if err != nil {
		return nil, err
	}
	r, err := v.parseBlock(body, e.position)
	if err == nil && (r.header.Height != height || r.header.Hash != e.hash) {
		return nil, v.logDamage(e.position, fmt.Sprintf("block %d is not the one that was stored", height))
	}
	return r, err
}

// find returns a block's patch if it has one, which may lack its summary, and else its record.
func (v *view) find(height uint64) (patch *chain.Block, r *blockRecord, err error) {
	entries, err := v.entries(height, 1)
	if err != nil {
		return nil, nil, err
	}
	if patch, err = v.readPatch(height, entries[0].hash); patch == nil && err == nil {
		r, err = v.blockRecord(height, entries[0])
	}
	return patch, r, inBlock(height, err)
}

func (v *view) summary(height uint64) (*chain.Header, []byte, error) {
	switch patch, r, err := v.find(height); {
	case err != nil:
		return nil, nil, err
	case patch != nil:
		return &patch.Header, patch.Summary, v.checkFinished(patch)
	default:
		return r.header, r.summary, nil
	}
}

func (v *view) block(height uint64) (*chain.Block, error) {
	patch, r, err := v.find(height)
	if err != nil {
		return nil, err
	} else if patch != nil {
		return patch, v.checkFinished(patch)
	}
	payloads := make([][]byte, len(r.batches))
	for i, e := range r.batches {
		if payloads[i], err = v.payload(e, r.header.Parts[i].Digest); err != nil {
			return nil, inBlock(height, err)
		}
	}
	b, err := chain.NewBlock(r.header, payloads, r.summary)
	if err != nil {
		return nil, inBlock(height, v.logDamage(r.batches[0].position, err.Error()))
	}
	return b, nil
}

// hash returns a block's hash, for which the block itself need not be readable: the index
// has it, and so has the block's child.
func (v *view) hash(height uint64) (chain.Hash, error) {
	if height == v.pruned && height > 0 {
		return v.head, nil
	}
	entries, err := v.entries(height, 1)
	if err != nil {
		return chain.Hash{}, err
	} else if !entries[0].isLost() {
		return entries[0].hash, nil
	}
	for h := height; h <= min(height+1, v.height()); h++ {
		switch header, _, err := v.summary(h); {
		case header != nil && h == height:
			return header.Hash, nil
		case header != nil:
			return header.Parent, nil
		case unlessDamage(err) != nil:
			return chain.Hash{}, err
		}
	}
	return chain.Hash{}, inBlock(height, v.logDamage(entries[0].position, fmt.Sprintf("block %d is lost, and so is its hash", height)))
}
