package replica

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/snapshot"
)

// download fetches one part of a snapshot from all its holders at once. A holder is asked for more
// as it delivers, so one that stalls keeps only a few pieces, which the others bring in the end.
type download struct {
	*shared
	*snapshot.Download
	id      snapshot.ID
	servers []server
	// askedAt has the pieces that are missing and have been asked for. All below next are in it.
	askedAt   map[int]time.Duration
	next      int
	unwritten int
}

type server struct {
	owes    []owed
	extra   int // pieces that it may owe beyond minPieces
	heardAt time.Duration
	hasLied bool
}

type owed struct {
	piece int
	at    time.Duration
}

// pieceBits of a slot's number are the piece's. The rest tell the part, so that an answer to an
// earlier download is not taken for a lie.
const pieceBits = 24

func pieceSlot(id snapshot.ID, piece int) message.Slot {
	return logSlot(binary.BigEndian.Uint64(id[:])>>pieceBits<<pieceBits | uint64(piece))
}

func pieceIn(s message.Slot) int { return int(s.Number & (1<<pieceBits - 1)) }

// ask keeps the holders busy.
func (d *download) ask(holders instance.Set) {
	for k := range d.servers {
		if s := &d.servers[k]; len(s.owes) > 0 && (!holders.Has(k) || d.clock.due(s.heardAt+maxFetchPatience)) {
			d.release(k)
		}
	}
	for asked := true; asked && d.unwritten < maxUnwrittenPieces; {
		asked = false
		for k := range holders.All() {
			s := &d.servers[k]
			if piece, ok := d.pick(s); ok {
				if len(s.owes) == 0 {
					s.heardAt = d.clock.now
				}
				s.owes, d.askedAt[piece], asked = append(s.owes, owed{piece, d.clock.now}), d.clock.now, true
				d.peers.send(k, message.Message{Kind: message.GetSnapshot, Slot: pieceSlot(d.id, piece), Digest: d.id})
				d.clock.due(s.heardAt + maxFetchPatience)
			}
		}
	}
}

// pick returns a piece that nobody owes or else, for a holder that is about to be idle, one that another is slow with.
func (d *download) pick(s *server) (piece int, ok bool) {
	if s.hasLied || len(s.owes) >= minPieces+s.extra {
		return 0, false
	}
	for d.next = range d.Missing(d.next) {
		if _, isAsked := d.askedAt[d.next]; !isAsked {
			return d.next, true
		}
	}
	for number, at := range d.askedAt {
		if len(s.owes) < minPieces && s.index(number) < 0 && d.clock.due(at+d.pace.roundTrip()) && number >= piece {
			piece, ok = number, true
		}
	}
	return piece, ok
}

func (s *server) index(piece int) int {
	return slices.IndexFunc(s.owes, func(o owed) bool { return o.piece == piece })
}

// release lets others be asked for what a peer owes.
func (d *download) release(k int) {
	s := &d.servers[k]
	for _, o := range s.owes {
		delete(d.askedAt, o.piece)
		d.next = min(d.next, o.piece)
	}
	s.owes, s.extra = nil, 0
}

func (d *download) onPiece(from int, m *message.Message) {
	s, number := &d.servers[from], pieceIn(m.Slot)
	i := s.index(number)
	if m.Slot != pieceSlot(d.id, number) || i < 0 {
		return
	}
	piece, ok := d.Take(number, m.Digest, m.Payload)
	if !ok {
		s.hasLied = true
		d.peers.blame(from, WrongSnapshot)
		d.release(from)
		return
	}
	if d.clock.now-s.owes[i].at <= d.pace.roundTrip()+linkQueueTime {
		s.extra = min(s.extra+1, maxPiecesAsked/d.group.N)
	} else {
		s.extra = max(s.extra-1, 0)
	}
	s.owes, s.heardAt = slices.Delete(s.owes, i, i+1), d.clock.now
	if delete(d.askedAt, number); piece != nil {
		d.unwritten++
		d.plan(func(shelf *snapshot.Shelf, _ Blocks) error { return shelf.Put(piece) }, func() { d.unwritten-- })
	}
}
