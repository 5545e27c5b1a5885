package chain

import "github.com/dbft/dbft/instance"

// The state after an epoch's last block still has that epoch's seats, since its last heights may not
// have retired. It turns to the next epoch before the next block.

// Epoch returns that of the next block.
func (s *State) Epoch() *Epoch {
	if s.HasEnded() {
		return s.upcoming
	}
	return s.epoch
}

// Seats returns the epoch of the last block, or the next once the state has turned.
func (s *State) Seats() *Epoch { return s.epoch }

// HasEnded reports whether the last block has ended an epoch, and the state is yet to turn.
func (s *State) HasEnded() bool { return s.upcoming != nil }

// Ballot returns that of the epoch whose seats the state has.
func (s *State) Ballot() *Ballot { return s.ballot }

// after returns the epoch that a block begins, or nil.
func (e *Epoch) after(v *Ballot, height uint64, hash Hash) *Epoch {
	if height == 0 || v.End != height {
		return nil
	}
	first, _ := v.Boundary(instance.Group{N: len(e.Members)})
	return e.next(v.Decided, first, height, hash)
}

// Turn gives the state the seats of the next block's epoch. Streams, exclusions and approvals start afresh.
func (s *State) Turn() {
	if !s.HasEnded() {
		return
	}
	from, to, total := s.epoch, s.upcoming, s.Txs()
	s.beforeTurn = s.Snapshot()
	s.epoch, s.upcoming, s.Rules, s.recent = to, nil, s.In(to), []Anchor{to.firstAnchor()}
	old := s.tip
	s.tip = newTip(s.N)
	s.growth, s.time, s.since, s.txs = old.growth, old.time, to.Since, Reseat(old.txs, from, to)
	s.formerTxs = total - s.Txs()
	s.lastKeyed = reseatLists(s.lastKeyed, from, to)
	s.keys.reseat(s.Rules, from, to)
}

// firstAnchor is what the epoch's first heights build on.
func (e *Epoch) firstAnchor() Anchor {
	return Anchor{Hash: e.Hash, Next: make([]uint64, len(e.Members))}
}
