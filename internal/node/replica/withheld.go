package replica

import (
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

// withheld tells a member that keeps its payloads from this node from one that is
// slow to send them. Fetching from a slow one early would load its links twice over;
// waiting for the other would let it set the pace.
type withheld struct {
	missing uint64        // a height whose payload had to be fetched and has not come since, or 0
	until   time.Duration // it is not waited for until then
}

// withholds reports whether a member has lately skipped this node with a proposal.
func (r *Replica) withholds(k int) bool { return r.now < r.peers[k].withheld.until }

// noteInit takes a member's INIT. Large payloads travel in order, so a later one shows
// that the missing one was not just slow. A small one can overtake it; that wrong guess
// costs early fetches for a while, and blames nobody.
func (w *withheld) noteInit(height uint64, now time.Duration) {
	if w.missing != 0 && height > w.missing {
		w.until = now + avoidTime
	}
	if height >= w.missing {
		w.missing = 0
	}
}

// noteFetches looks at what member k's RB sends, and reports whether it asks a
// holder that will hardly answer.
func (r *Replica) noteFetches(s *slot, k int, sends []instance.Send) (inVain bool) {
	for i := range sends {
		if sends[i].Vote.Kind != instance.Fetch {
			continue
		}
		if w := &r.peers[k].withheld; s.id.Lane == message.LaneLog && !s.instances[k].initArrived && w.missing == 0 {
			w.missing = s.id.Number
		}
		inVain = r.withholds(sends[i].To)
	}
	return inVain
}
