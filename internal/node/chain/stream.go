package chain

import (
	"math"

	"github.com/dbft/dbft/instance"
)

// Each member broadcasts its batches in a stream, under rising numbers, and the chain takes
// them in that order. A batch may never be delivered: it is refused, or its owner has half
// sent it and lost its disk. So numbers come in generations. The owner closes a generation by
// broadcasting nothing under its last number, and once a block says so, the batches left in
// it never commit.
const indexBits = 40

// Closing returns the number that closes the generation of a number.
func Closing(number uint64) uint64 { return number | (1<<indexBits - 1) }

// Rules are the numbers by which all members must build blocks alike.
type Rules struct {
	// N is the number of members, at first of the Founders. Those may be left out, for a cluster that never changes.
	N        int
	Founders []Key
	// Share bounds the bytes that a member has broadcast and not yet committed, and those
	// that it has in one block. The last batch may go beyond it.
	Share int
	// KeyHorizon is the number of idempotency keys remembered.
	KeyHorizon int
	// Pipeline is W, the number of heights that run at once.
	Pipeline int

	most int // members of the largest epoch so far, or 0 in the first
}

// In returns the rules of an epoch. A Share that is [ShareAmong] the members stays so.
func (r Rules) In(e *Epoch) Rules {
	if r.Share == ShareAmong(r.N) {
		r.Share = ShareAmong(len(e.Members))
	}
	r.N, r.most = len(e.Members), e.most
	return r
}

// recentAnchors is how many blocks the heights that have not retired can refer to.
func (r Rules) recentAnchors() int { return 2*r.Pipeline + 2 }

// ShareAmong is the Share of a real cluster. It fills a fast link across an ocean.
func ShareAmong(n int) int { return 32 << 20 / max(n, 4) }

// partsPerMember keeps a block within MaxParts.
func (r Rules) partsPerMember() uint64 { return uint64(min(MaxParts/r.N, 16)) }

// InFlight is how many batches a correct member has broadcast and not yet committed, at most.
func (r Rules) InFlight() uint64 { return max(r.partsPerMember(), 2) }

// Window is how many numbers of a stream are open, from the next to commit on. It has room
// for a sender whose chain is ahead of the receiver's.
func (r Rules) Window() uint64 { return 2 * r.InFlight() }

// IsOpen reports whether a number is open in a stream whose next number to commit is next.
func (r Rules) IsOpen(next, number uint64) bool {
	if number == Closing(next) {
		return number != math.MaxUint64 // the last generation cannot be closed
	}
	return number >= next && number-next < r.Window() && number < Closing(next)
}

func (r Rules) group() instance.Group { return instance.Group{N: r.N} }
