package store

import (
	"fmt"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// maxTinyPayload fits an empty batch, which no block takes. Such payloads stay in the journal.
const maxTinyPayload = 64

// payloadKey is how votes and blocks name a batch.
type payloadKey struct {
	height   uint64
	proposer int
	digest   chain.Hash
}

// draft lays a group out as a commit and an addition to the block log.
type draft struct {
	commit
	pieces [][]byte // the addition: frames and bodies in turn
	end    int64    // the block log's length with it

	before   *view
	payloads map[payloadKey]extent
}

// newDraft adds the payloads of the group's votes to those already stored.
func newDraft(before *view, payloads map[payloadKey]extent, g *Group) (*draft, error) {
	d := &draft{
		commit: commit{marks: g.Marks, synced: before.synced, indexed: before.indexed, votes: make([]vote, 0, len(g.Votes))},
		end:    before.end(), before: before, payloads: payloads,
	}
	for i := range g.Votes {
		if err := d.addVote(&g.Votes[i]); err != nil {
			return nil, err
		}
	}
	for _, b := range g.Blocks {
		if err := d.addBlock(b); err != nil {
			return nil, err
		}
	}
	return d, nil
}

func (d *draft) addVote(m *message.Message) (err error) {
	if !storable(m) {
		return fmt.Errorf("a %v for member %d in slot %v is malformed", m.Kind, m.Index, m.Slot)
	}
	if d.marks.retired(m.Slot) {
		return nil
	}
	v := vote{Message: *m}
	if m.Slot.Lane == message.LaneLog && len(m.Payload) > maxTinyPayload {
		key := payloadKey{m.Slot.Number, m.Index, m.Digest}
		if v.stored, err = d.payload(key, m.Payload); err != nil {
			return err
		}
		v.Payload, d.payloads[key] = nil, v.stored
	}
	d.votes = append(d.votes, v)
	return nil
}

func (d *draft) addBlock(b *chain.Block) (err error) {
	if last := d.before.height() + uint64(len(d.blocks)); b.Height != last+1 {
		return fmt.Errorf("block %d does not follow block %d", b.Height, last)
	}
	r := blockRecord{&b.Header, b.Summary, make([]extent, len(b.Parts))}
	for i, p := range b.Parts {
		if r.batches[i], err = d.payload(payloadKey{b.Height, p.Proposer, p.Digest}, b.Batches[i].Payload); err != nil {
			return err
		}
	}
	e, err := d.addRecord(kindBlock, r.append(nil))
	d.blocks = append(d.blocks, indexEntry{b.Hash, e})
	return err
}

// payload returns where a payload is in the block log, and adds it if it is new.
func (d *draft) payload(key payloadKey, payload []byte) (extent, error) {
	if e, ok := d.payloads[key]; ok {
		return e, nil
	}
	if key.height > 0 && key.height <= d.before.height() { // an ECHO that came after its block
		r, err := d.before.blockRecord(key.height)
		if err != nil {
			return extent{}, err
		}
		for i, p := range r.header.Parts {
			if p.Digest == key.digest {
				return r.batches[i], nil
			}
		}
	}
	return d.addRecord(kindPayload, payload)
}

func (d *draft) addRecord(kind byte, body []byte) (extent, error) {
	if len(body) > maxBodySize {
		return extent{}, fmt.Errorf("%d bytes are more than a block log record holds", len(body))
	}
	e := extent{d.end, frameSize + int64(len(body))}
	d.pieces = append(d.pieces, d.before.salt().appendFrame(make([]byte, 0, frameSize), kind, e.position, body), body)
	d.end = e.end()
	return e, nil
}
