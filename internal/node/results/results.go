// Package results keeps what an application says of its transactions: until this node's submitters
// have it, and for keyed retries.
//
// Results are listed as package chain lists keys: on a common list, and on one for each member, to
// which only that member's batches add. Small and large results have lists of their own. So a small
// one lasts as long as its key, whatever the sizes of the others, and no member can push out a large
// one that is within another's share.
package results

import (
	"bytes"
	"errors"
	"fmt"
	"math"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
)

const (
	// smallSize is the size up to which results are bounded by their number alone.
	smallSize = 128
	// keptBytes bounds the larger ones on the common list, and those on all members' lists.
	keptBytes = 32 << 20
	// ownBytes bounds those whose submitters wait for the rest of their call, or of the block.
	ownBytes = 256 << 20
)

// The errors of results.
var (
	ErrAppRefused = errors.New("refused by the application")
	ErrNoResult   = errors.New("committed, but without a result from this node")

	errNotKept = fmt.Errorf("%w: it is no longer kept", ErrNoResult)
)

// Result is what a transaction did.
type Result struct {
	Data []byte
	Err  error
}

// Refusal is the [ErrAppRefused] for an application's error.
type Refusal struct {
	reason string // as it was, since the application may reuse its error
	cause  error
}

// Refuse calls the application's code: the Error method of cause.
func Refuse(cause error) *Refusal { return &Refusal{cause.Error(), cause} }

func (r *Refusal) Error() string { return ErrAppRefused.Error() + ": " + r.reason }

// Is matches ErrAppRefused.
func (r *Refusal) Is(target error) bool { return target == ErrAppRefused }

func (r *Refusal) Unwrap() error { return r.cause }

func (r *Result) size() int {
	if refusal, ok := r.Err.(*Refusal); ok { //nolint:errorlint // unwrapping would call the application
		return len(r.Data) + len(refusal.reason)
	}
	return len(r.Data)
}

// Table holds the results of one node. It is not safe for concurrent use.
type Table struct {
	self  int
	epoch *chain.Epoch // the members' lists go by its seats

	small, large lists
	byKey        map[chain.Hash]*entry
	// own has the results on the two lists of that name. Submitters find theirs by its place in the
	// log, so they get the right one or none, whatever blocks the application has skipped.
	own     map[place]*entry
	awaited int
}

type place struct {
	height uint64
	index  int
}

type entry struct {
	Result
	place
	key                   chain.Hash
	listings, ownListings int32
	isCommon              bool
}

// New returns the table of a member, for the blocks of a group of founders.
func New(g instance.Group, keyHorizon int) *Table {
	return &Table{
		self: g.Self, epoch: chain.Rules{N: g.N}.Founding(), byKey: make(map[chain.Hash]*entry), own: make(map[place]*entry),
		small: newLists(g.N, keyHorizon, math.MaxInt), large: newLists(g.N, keyHorizon, keptBytes),
	}
}

// Enter comes before the blocks of an epoch. It drops the lists of those who have left, and shares the room anew.
func (t *Table) Enter(e *chain.Epoch) {
	if e.Number == t.epoch.Number {
		return
	}
	for _, l := range []*lists{&t.small, &t.large} {
		for seat, m := range t.epoch.Members {
			if _, stays := e.Seat(m.Number); !stays {
				l.keyed[seat+1].maxCount = 0
			}
		}
		t.trimKeyed(l)
		l.keyed = append(l.keyed[:1:1], chain.Reseat(l.keyed[1:], t.epoch, e)...)
		l.share()
	}
	t.epoch = e
}

// Await announces so many transactions that this node is about to take.
func (t *Table) Await(count int) {
	t.awaited += count
}

// Record takes one result for each transaction of a block, and copies those that it keeps.
func (t *Table) Record(b *chain.Block, results []Result) {
	var fresh []*entry
	var keyed []listing
	index := -1
	for tx := range b.Entries() {
		var e *entry
		isOwn := tx.Proposer == t.self && t.awaited > 0
		if tx.IsRepeat {
			e = t.byKey[*tx.KeyID]
		} else if index++; isOwn || tx.KeyID != nil {
			e = &entry{Result: results[index], place: place{b.Height, index}}
			fresh = append(fresh, e)
		}
		if e != nil && isOwn {
			t.listOwn(e)
		}
		if e != nil && tx.KeyID != nil {
			e.key, t.byKey[*tx.KeyID] = *tx.KeyID, e
			keyed = append(keyed, listing{e, tx.Proposer})
		}
	}
	t.listKeyed(keyed)
	t.trimOwn()
	for _, e := range fresh { // only now, as a block may have far more than is kept
		if t.forgetIfUnlisted(e); e.listings+e.ownListings > 0 {
			e.Data = bytes.Clone(e.Data)
		}
	}
}

// Collect ends the wait for count transactions, and returns the results at some positions. Their
// bytes are shared.
func (t *Table) Collect(count int, positions []chain.Position) []Result {
	results := make([]Result, len(positions))
	for i, at := range positions {
		if e := t.own[place{at.Height, at.Index}]; e != nil {
			results[i] = e.Result
		} else {
			results[i].Err = errNotKept
		}
	}
	t.awaited -= count
	t.trimOwn()
	return results
}
