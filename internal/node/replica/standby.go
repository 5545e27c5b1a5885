package replica

import (
	"fmt"
	"slices"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// maxHeld bounds the requests that wait until this member votes, and each peer's FETCHes in standby.
const maxHeld = 4 * SlotWindow

// standby is the state of a replica that cannot resume until a damaged block is repaired. It
// serves and repairs blocks, and holds all else back. It does not say its height, so the
// peers send it no votes, and do not wait for its own.
type standby struct {
	store *recovered
	needs uint64

	sessions []heldSession // by peer
}

// heldSession is what a peer says only once in a session, and before it has heard this member's height.
type heldSession struct {
	status, offers []message.Message // the last, if any
	fetches        []message.Message
}

// standBy returns a replica that waits for a block. Its other parts are those of an empty chain.
func standBy(cfg Config, trusted *chain.Epoch, st *recovered, needs uint64) *Replica {
	r := newReplica(cfg, new(clock), newPeers(trusted, cfg.Group.Self))
	r.standby = &standby{store: st, needs: needs, sessions: make([]heldSession, r.group.N)}
	r.marks.Floors[message.LaneLog], r.application.applied, r.commit.Suspect = 1, st.Height(), needs
	return r
}

func (r *Replica) receiveInStandby(from int, m *message.Message) {
	switch held := &r.standby.sessions[from]; m.Kind {
	case message.Status, message.Starving:
		held.status = append(held.status[:0], *m)
	case message.Offers:
		held.offers = append(held.offers[:0], *m)
	case message.Fetch:
		if len(held.fetches) < maxHeld {
			held.fetches = append(held.fetches, *m)
		}
	case message.GetBlock:
		r.onGetBlock(from, m)
	case message.Header, message.Part:
		r.onRepairPiece(from, m)
	default:
	}
}

// tryToResume ends the standby, unless another block is damaged. The links' sessions go on.
func (r *Replica) tryToResume() {
	held, next := r.standby, newReplica(r.cfg, r.clock, r.peers)
	if err := held.store.resume(next); err != nil {
		if held.needs = store.DamagedHeight(err); held.needs == 0 {
			r.err = err
		}
		r.commit.Suspect = held.needs
		return
	}
	next.repairs, next.commit.Serves, next.agreements.results = r.repairs, r.commit.Serves, r.agreements.results
	next.sender.pool, next.approvals, next.departure, next.membership = r.sender.pool, r.approvals, r.departure, r.membership
	next.Applied(r.application.applied)
	next.jump.stateFrom, next.barrier, next.states, next.clocks = r.jump.stateFrom, r.barrier, r.states, r.clocks
	requests := r.held
	*r = *next
	for k, s := range held.sessions {
		r.receive(k, slices.Concat(s.status, s.offers, s.fetches))
	}
	for _, q := range requests {
		r.Request(q)
	}
}

// recovered is a store from which a replica can try to resume more than once.
type recovered struct {
	store.Store
	votes []message.Message
	marks store.Marks
}

func (st *recovered) Recovered() ([]message.Message, store.Marks) { return st.votes, st.marks }

func (st *recovered) resume(r *Replica) error {
	for i := range st.votes {
		if m := &st.votes[i]; m.Slot.Lane == message.LaneLog && hasLostPayload(m) && !st.marks.Retired(m.Slot, m.Index) {
			if err := st.restorePayload(m); err != nil {
				return err
			}
		}
	}
	return r.resume(st)
}

// hasLostPayload reports whether a recovered vote is left with its digest alone.
func hasLostPayload(m *message.Message) bool {
	return (m.Kind == message.Init || m.Kind == message.Echo) && m.Payload == nil && m.Digest != emptyDigest
}

// restorePayload takes a proposal of format 1 from its block. A stream can do without a lost
// payload, since its owner can close the generation, but a height cannot.
func (st *recovered) restorePayload(m *message.Message) error {
	if height := m.Slot.Number; height <= st.Height() {
		b, err := st.Block(height)
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(b.Parts, func(p chain.Part) bool { return p.Digest == m.Digest }); i >= 0 {
			m.Payload = b.Batches[i].Payload
			return nil
		}
	}
	return fmt.Errorf("the block log is %w: member %d's proposal for height %d, for which this member has voted, is lost; %s",
		store.ErrDamaged, m.Index, m.Slot.Number, store.RejoinAdvice)
}
