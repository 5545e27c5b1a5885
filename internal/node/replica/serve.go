package replica

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"math"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store"
)

// Serve is something that a peer needs from the store. The replica does not read that itself,
// since a slow disk would hold up its votes.
type Serve struct {
	Peer   int // its number
	Height uint64
	// Hashes, unless 0, asks to vouch for so many blocks from Height on, and not for a block.
	Hashes  int
	leftOut instance.Set
	// part, unless zero, asks for a piece of a snapshot, which Height then names.
	part snapshot.ID
}

// Blocks is what serving needs of a store.
type Blocks interface {
	Block(height uint64) (*chain.Block, error)
	Hashes(from uint64, count int) ([]chain.Hash, error)
	Shelf() *snapshot.Shelf
}

// Messages returns what to send, also with an error. A peer is told of a block that the
// store lacks or cannot read, so that it turns to another at once.
func (s Serve) Messages(from Blocks) (msgs []message.Message, err error) {
	if s.IsPiece() {
		return s.piece(from.Shelf())
	}
	if s.Hashes > 0 {
		var hashes []chain.Hash
		hashes, err = from.Hashes(s.Height, s.Hashes)
		for i, hash := range hashes {
			msgs = append(msgs, message.Message{Kind: message.Vouch, Slot: logSlot(s.Height + uint64(i)), Digest: hash})
		}
	} else if block, blockErr := from.Block(s.Height); blockErr == nil {
		msgs = slices.DeleteFunc(BlockMessages(block), func(m message.Message) bool { return m.Kind == message.Part && s.leftOut.Has(m.Index) })
	} else {
		msgs, err = []message.Message{{Kind: message.Header, Slot: logSlot(s.Height), Digest: emptyDigest}}, blockErr
	}
	if pruned, ok := errors.AsType[*store.PrunedError](err); ok {
		msgs = append(msgs, message.Message{Kind: message.Gone, Slot: logSlot(pruned.First - 1)})
		if end := s.Height + uint64(s.Hashes); end > pruned.First { // they are not sent again after the peer's jump
			rest, err := Serve{Height: pruned.First, Hashes: int(end - pruned.First)}.Messages(from)
			return append(msgs, rest...), err
		}
	}
	if errors.Is(err, store.ErrNoBlock) {
		return msgs, nil
	}
	return msgs, err
}

// piece answers nothing for a snapshot that was dropped, since this node's OFFERS say so.
func (s Serve) piece(shelf *snapshot.Shelf) ([]message.Message, error) {
	slot := logSlot(s.Height)
	data, digest, err := shelf.Piece(s.part, pieceIn(slot))
	if err == nil {
		return []message.Message{{Kind: message.Snapshot, Slot: slot, Digest: digest, Payload: data}}, nil
	} else if errors.Is(err, fs.ErrNotExist) && !errors.Is(err, snapshot.ErrDamaged) {
		return nil, nil
	}
	return nil, err
}

// IsPiece reports whether it is for a piece of a snapshot.
func (s Serve) IsPiece() bool { return s.part != snapshot.ID{} }

var emptyDigest = instance.Sum(nil)

// isLack reports whether a message is the empty HEADER by which a peer says that it cannot serve a block.
func isLack(m *message.Message) bool { return m.Kind == message.Header && len(m.Payload) == 0 }

// Unvouched says that the hashes for a [Serve] could not be read. A peer asks for a block
// again, but for hashes it only waits.
func (r *Replica) Unvouched() {
	if r.revouchAt == 0 {
		r.revouchAt = r.clock.now + fetchPatience
	}
}

func (r *Replica) vouchAgain() {
	if r.revouchAt == 0 || !r.clock.due(r.revouchAt) {
		return
	}
	for k := range r.peers.all {
		r.peers.all[k].vouched = 0
	}
	r.revouchAt = 0
	r.announceSoon()
}

// BlockMessages returns a whole block as it travels.
func BlockMessages(b *chain.Block) []message.Message {
	slot := logSlot(b.Height)
	msgs := []message.Message{{Kind: message.Header, Slot: slot, Digest: b.Hash, Payload: b.Encoded}}
	for i, batch := range b.Batches {
		msgs = append(msgs, message.Message{Kind: message.Part, Slot: slot, Index: i, Digest: batch.Digest, Payload: batch.Payload})
	}
	return msgs
}

// A GET-BLOCK's Digest has a bit for each part to leave out.
var allParts = instance.Set{math.MaxUint64, math.MaxUint64, math.MaxUint64, math.MaxUint64}

func packParts(parts instance.Set) (d instance.Digest) {
	for i, word := range parts {
		binary.LittleEndian.PutUint64(d[8*i:], word)
	}
	return d
}

func unpackParts(d instance.Digest) (parts instance.Set) {
	for i := range parts {
		parts[i] = binary.LittleEndian.Uint64(d[8*i:])
	}
	return parts
}

func (r *Replica) onGetBlock(from int, m *message.Message) {
	r.serve(from, Serve{Height: m.Slot.Number, leftOut: unpackParts(m.Digest)})
}

func (r *Replica) onGetSnapshot(from int, m *message.Message) {
	r.serve(from, Serve{Height: m.Slot.Number, part: m.Digest})
}

func (r *Replica) serve(k int, s Serve) {
	if p := &r.peers.all[k]; s.Height >= 1 && p.serves < MaxFetches {
		p.serves, s.Peer = p.serves+1, r.peers.numbers[k]
		r.commit.Serves = append(r.commit.Serves, s)
	}
}
