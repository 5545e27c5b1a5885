package store

import (
	"fmt"
	"slices"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

const (
	// maxUnused is how much of one member's payloads may lie in the block log without a block
	// that holds them. Until then a batch is written there as soon as it is echoed, and so only
	// once. From then on the member's batches wait in the journal, which is trimmed.
	maxUnused = 16 << 20
	// A batch up to maxTinyBatch is hardly larger than what refers to it.
	maxTinyBatch = 64
)

// payloadKey is how votes and blocks name a batch.
type payloadKey struct {
	slot     message.Slot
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
func newDraft(before *view, payloads map[payloadKey]extent, unused []uint64, g *Group) (*draft, error) {
	d := &draft{
		commit: commit{marks: g.Marks, unused: slices.Clone(unused), horizon: before.horizon, synced: before.synced, indexed: before.indexed, votes: make([]vote, 0, len(g.Votes))},
		end:    before.end(), before: before, payloads: payloads,
	}
	for i := range g.Votes {
		if err := d.addVote(&g.Votes[i]); err != nil {
			return nil, err
		}
	}
	for _, b := range g.Blocks {
		d.advanceHorizon(g.Retention.reach(before.segmentSize))
		if err := d.addBlock(b); err != nil {
			return nil, err
		}
	}
	return d, nil
}

// advanceHorizon moves it to the oldest live payload that is within reach.
func (d *draft) advanceHorizon(reach int64) {
	least := max(d.horizon, d.end-reach)
	d.horizon = d.end
	for _, e := range d.payloads {
		if e.position >= least {
			d.horizon = min(d.horizon, e.position)
		}
	}
}

func (d *draft) addVote(m *message.Message) (err error) {
	if !storable(m) {
		return fmt.Errorf("a %v for member %d in slot %v is malformed", m.Kind, m.Index, m.Slot)
	}
	if d.marks.Retired(m.Slot, m.Index) {
		return nil
	}
	v := vote{Message: *m}
	if mayCommit(m) {
		key := payloadKey{m.Slot, m.Index, m.Digest}
		if v.stored = d.payloads[key]; v.stored.size == 0 && entry(d.unused, m.Index) < maxUnused {
			if v.stored, err = d.addPayload(key, m.Payload); err != nil {
				return err
			}
			d.unused = append(d.unused, make([]uint64, max(m.Index+1-len(d.unused), 0))...)
			d.unused[m.Index] += uint64(v.stored.size)
		}
		if v.stored.size > 0 {
			v.Payload = nil
		}
	}
	d.votes = append(d.votes, v)
	return nil
}

// mayCommit reports whether a vote holds a batch. In the log's lane that is one of format 1.
func mayCommit(m *message.Message) bool {
	return m.Slot.Lane == message.LaneBatch && len(m.Payload) > maxTinyBatch || m.Slot.Lane == message.LaneLog && len(m.Payload) > chain.MaxProposal
}

func (d *draft) addBlock(b *chain.Block) (err error) {
	if last := d.before.height() + uint64(len(d.blocks)); b.Height != last+1 {
		return fmt.Errorf("block %d does not follow block %d", b.Height, last)
	}
	r := blockRecord{&b.Header, b.Summary, make([]extent, len(b.Parts)), d.horizon}
	for i, p := range b.Parts {
		key := payloadKey{message.Slot{Lane: message.LaneBatch, Number: p.Number}, p.Proposer, p.Digest}
		if b.Old {
			key.slot = message.Slot{Lane: message.LaneLog, Number: b.Height}
		}
		if r.batches[i] = d.payloads[key]; p.Proposer < len(d.unused) {
			d.unused[p.Proposer] -= min(d.unused[p.Proposer], uint64(r.batches[i].size)) // not all were counted
		}
		if r.batches[i].size == 0 || r.batches[i].position < d.horizon {
			if r.batches[i], err = d.addPayload(key, b.Batches[i].Payload); err != nil {
				return err
			}
		}
	}
	e, err := d.addRecord(kindBlock, r.append(nil))
	d.blocks = append(d.blocks, indexEntry{b.Hash, e})
	return err
}

func (d *draft) addPayload(key payloadKey, payload []byte) (extent, error) {
	e, err := d.addRecord(kindPayload, payload)
	d.payloads[key] = e
	return e, err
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
