package sim

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/audit"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// ledger is the one chain that all correct members must hold a prefix of.
type ledger struct {
	audit.Chain
	blocks        []*chain.Block     // from height 1, in a run with changes
	lastCommitted []time.Duration    // by height, from 1
	places        map[string][]place // of each transaction; a key that was forgotten has several
	time          chain.Time
	keys          int
	lastKeys      map[string]int // the count of keys at which each was last entered
	needed        uint64         // the last height with a transaction that a correct member accepted
}

type place struct {
	height uint64
	index  int
}

// account is a member's standing in the log.
type account struct {
	down        bool
	rotten      bool // its store has damage
	life        int
	pending     []pendingTx    // accepted, and not yet in the ledger
	unanswered  int            // transactions of this life without a receipt
	judged      map[string]int // calls of Valid in this life
	committedAt map[uint64]time.Duration
	// As in the ledger, but of its own keys, and with the repeats.
	keys     int
	lastKeys map[string]int
}

type pendingTx struct {
	tx   string
	life int
	due  time.Duration
}

func (c *checker) accepted(member int, txs []string) {
	w := &c.members[member]
	w.unanswered += len(txs)
	for _, tx := range txs {
		w.pending = append(w.pending, pendingTx{tx, w.life, c.deadline(tx)})
		c.given[tx]++
	}
}

// died excuses a member from the transactions that have no receipt yet.
func (c *checker) died(member int, withDisk bool) {
	w := &c.members[member]
	w.down, w.answered, w.unanswered = true, instance.Set{}, 0
	w.life, w.barriers, w.fence, w.hasJumped, w.waitsIn = w.life+1, nil, 0, false, nil
	clear(w.judged)
	if withDisk {
		c.log.Resume(member, 0)
		w.hasLostData, w.votedIn, w.forgotten = true, 0, w.highestVote
	}
}

// started checks that a member still holds the blocks that it has shown. It may hold more.
func (c *checker) started(member int, st store.Reader) {
	c.members[member].down, c.idleBlocks = false, nil // a new process allows a new burst
	shown := c.log.Height(member)
	if st.Height() < shown {
		c.fail(Durability, "node %d had committed height %d, and restarts at %d", member, shown, st.Height())
	}
	base := st.First() - 1
	if hashes, err := st.Hashes(base, 1); base > 0 && (err != nil || hashes[0] != c.log.Hash(base)) {
		c.fail(Durability, "node %d restarts from a block %d that is not the chain's: %v", member, base, err)
	}
	if w := &c.members[member]; base > shown { // it has died in a jump
		w.first = base + 1
	}
	c.log.Resume(member, max(shown-min(shown, 1), base)) // read the last one again
	for h := c.log.Height(member) + 1; h <= st.Height(); h++ {
		b, err := st.Block(h)
		if err != nil {
			c.fail(Durability, "node %d: %v", member, err)
			return
		}
		c.block(member, b)
	}
}

func (c *checker) block(member int, b *chain.Block) {
	l, parent := &c.log, b.Parent
	if b.Height == 1 {
		parent = identity
	}
	if times := c.members[member].committedAt; times[b.Height] == 0 {
		times[b.Height] = *c.now
	}
	err := cmp.Or(l.Extend(member, audit.Block{Height: b.Height, Parent: b.Parent, Hash: b.Hash}), b.Verify(parent))
	switch {
	case errors.Is(err, audit.ErrDisagreement) && !errors.Is(err, audit.ErrBrokenChain):
		c.fail(Agreement, "%v", err)
	case err != nil:
		c.fail(HashChain, "node %d: %v", member, err)
	case b.Height > uint64(len(l.lastCommitted)):
		l.lastCommitted = append(l.lastCommitted, *c.now)
		c.timed(b)
		c.paceBlock(b)
		c.transactions(b)
		if c.tally(b); c.Changes != nil {
			l.blocks = append(l.blocks, b)
		}
	case c.epochs[b.Epoch].has(member): // a newcomer fetches it long after
		l.lastCommitted[b.Height-1] = *c.now
	}
	if c.Snapshots && err == nil {
		c.outcomeOf(member, b)
		c.noteCalm()
	}
}

// transactions enters a new block's transactions into the ledger.
func (c *checker) transactions(b *chain.Block) {
	index := 0
	for i, batch := range b.Batches {
		part := &b.Parts[i]
		correct := c.isCorrect(part.Member)
		for j := range batch.Len() {
			tx := nameOf(batch.Tx(j))
			repeated := len(c.log.places[tx]) > 0
			c.BytesCommitted += len(batch.Tx(j))
			switch {
			case !isValid(batch.Tx(j)):
				c.fail(Validity, "block %d holds the invalid %q", b.Height, tx)
			case part.Omits(j) && (!repeated || !isKeyed(tx)):
				c.fail(ExactlyOnce, "block %d omits %q, which is no keyed repeat", b.Height, tx)
			case part.Omits(j):
			case repeated && correct && !isKeyed(tx), repeated && c.remembers(part.Member, tx):
				c.fail(ExactlyOnce, "block %d holds %q again", b.Height, tx)
			default:
				c.log.places[tx] = append(c.log.places[tx], place{b.Height, index})
				index++
			}
			if isKeyed(tx) {
				c.enterKey(part.Member, tx, part.Omits(j))
			}
			if correct {
				c.log.needed = b.Height
				c.inTurn(part.Member, tx)
			}
		}
	}
}

// remembers reports whether a key is among the latest of the log, or within a
// member's share of its own latest.
func (c *checker) remembers(member int, tx string) bool {
	w := &c.members[member]
	own, isOwn := w.lastKeys[tx]
	return isKeyed(tx) && (c.log.keys-c.log.lastKeys[tx] < c.keyHorizon() || isOwn && w.keys-own < c.keyHorizon()/len(c.Members))
}

func (c *checker) enterKey(member int, tx string, omitted bool) {
	w := &c.members[member]
	w.keys++
	w.lastKeys[tx] = w.keys
	if !omitted {
		c.log.keys++
		c.log.lastKeys[tx] = c.log.keys
	}
}

// inTurn checks that a transaction is the next of its member's. A crash may lose
// the last ones that the member had accepted, but only for good.
func (c *checker) inTurn(member int, tx string) {
	w := &c.members[member]
	i := slices.IndexFunc(w.pending, func(p pendingTx) bool { return p.tx == tx })
	switch {
	case i < 0:
		c.fail(Validity, "%q commits as node %d's, which has no such transaction outstanding", tx, member)
		return
	case i > 0 && w.pending[i-1].life == w.pending[i].life:
		c.fail(Order, "node %d's %q commits before its %q", member, tx, w.pending[i-1].tx)
	}
	c.settled(tx)
	w.pending = w.pending[i+1:]
}

func (c *checker) receipts(member int, txs []string, positions []chain.Position) {
	w := &c.members[member]
	w.unanswered -= len(txs)
	for i, tx := range txs {
		p := place{positions[i].Height, positions[i].Index}
		if !slices.Contains(c.log.places[tx], p) || p.height > c.log.Height(member) || positions[i].Block != c.log.Hash(p.height) {
			c.fail(Receipts, "node %d's receipt puts %q at height %d, index %d, where it is not", member, tx, p.height, p.index)
		}
	}
}
