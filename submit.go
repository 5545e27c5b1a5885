package dbft

import (
	"context"
	"errors"
	"fmt"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/results"
)

// MaxTxKeySize is the size of the longest idempotency key.
const MaxTxKeySize = chain.MaxKeySize

// Tx is a transaction for [Node.Execute] and [Node.Enqueue].
type Tx struct {
	Data []byte
	// Key, unless empty, makes a retry safe, at this node or another: the same Key
	// and Data commit once, and every try gets the first receipt. That holds until
	// Config.KeyHorizon more keyed transactions have committed and, of n members,
	// KeyHorizon/n more have come through the one that took it. Without a key, two
	// equal transactions are two transactions.
	Key string
}

// Receipt says where a transaction committed: it is Txs[Index] of that block. By
// then the block is on the node's disk, if it has one, and its App has applied it.
type Receipt struct {
	Height    uint64
	Index     int
	BlockHash Hash
}

// Submit commits a transaction and returns its receipt. If the context ends or the
// node stops first, the transaction may commit all the same; see [Tx] for safe retries.
// After ErrInvalid, from this node or as in [Pending.Wait], it never will. Nor will it if the
// context had ended before the call. [Node.Execute] takes a key, and returns the result too.
func (n *Node) Submit(ctx context.Context, tx []byte) (Receipt, error) {
	p, err := n.commit(ctx, Tx{Data: tx})
	if err != nil {
		return Receipt{}, err
	}
	return p.receipts()[0], nil
}

func (n *Node) commit(ctx context.Context, tx Tx) (*Pending, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	p, err := n.Enqueue(ctx, tx)
	if err != nil {
		return nil, err
	}
	return p, p.await(ctx)
}

// Enqueue copies transactions into the node's pool, all or none, without waiting
// for them to commit. While the node runs, each then commits exactly once, and in
// the order in which the node took them, unless the other members refuse its batch:
// see [Pending.Wait].
//
// While the pool is full, Enqueue waits. If the context ends first, the error wraps
// ErrBusy. A context that has ended already makes it a try that does not wait.
func (n *Node) Enqueue(ctx context.Context, txs ...Tx) (*Pending, error) {
	isTry := ctx.Err() != nil
	p, err := n.enqueue(ctx, txs, func(*Pending) {})
	if errors.Is(err, ErrBusy) && !isTry {
		err = n.explain(err, "room")
	}
	return p, err
}

func (n *Node) enqueue(ctx context.Context, txs []Tx, committed func(*Pending)) (*Pending, error) {
	size := 0
	for i, tx := range txs {
		if err := n.checkTx(tx); err != nil && len(txs) > 1 {
			return nil, fmt.Errorf("txs[%d]: %w", i, err)
		} else if err != nil {
			return nil, err
		}
		size += len(tx.Data) + len(tx.Key)
	}
	weight := weightOf(len(txs), size)
	if weight > n.cfg.PoolSize {
		return nil, fmt.Errorf("%w: %d transactions of %d bytes in all do not fit the pool of %d; send fewer at once",
			ErrTooLarge, len(txs), size, n.cfg.PoolSize)
	}
	s := replica.NewSubmission(len(txs), size)
	for _, tx := range txs {
		s.Add(tx.Key, tx.Data)
	}
	p := &Pending{node: n, submission: s, done: make(chan struct{}), results: new([]results.Result)}
	count := len(txs)
	n.engine.AwaitResults(count)
	s.Notify = func() {
		*p.results = n.engine.CollectResults(count, s.Positions)
		close(p.done)
		committed(p)
	}
	if len(txs) == 0 {
		s.Notify()
	} else if err := n.engine.Submit(ctx, s, weight); err != nil {
		n.engine.CollectResults(count, nil)
		return nil, err
	}
	return p, nil
}

func (n *Node) checkTx(tx Tx) error {
	if len(tx.Key) > MaxTxKeySize {
		return fmt.Errorf("idempotency key is %w: %d bytes, and the limit is %d", ErrTooLarge, len(tx.Key), MaxTxKeySize)
	}
	return n.check("transaction", tx.Data, n.engine.CheckTx)
}

// check takes a predicate whose errors wrap ErrInvalid, or nil.
func (n *Node) check(what string, data []byte, predicate func([]byte) error) error {
	if len(data) > n.cfg.MaxTxSize {
		return fmt.Errorf("%s is %w: %d bytes, and the limit is %d", what, ErrTooLarge, len(data), n.cfg.MaxTxSize)
	}
	if closed := context.Cause(n.engine.Lifetime()); closed != nil {
		return closed
	}
	if predicate == nil {
		return nil
	}
	if err := predicate(data); err != nil {
		return fmt.Errorf("%s is %w", what, err)
	}
	return nil
}

// weightOf is about the memory that one call's transactions take in the pool.
func weightOf(count, size int) int {
	const perCall, perTx = 384, 64
	return perCall + count*perTx + size
}

// Pending stands for the transactions of one call of Enqueue.
type Pending struct {
	node       *Node
	submission *replica.Submission
	done       chan struct{}
	// results are there once done, if the App gives any. The pointer keeps Pending comparable.
	results *[]results.Result
}

// Done is closed once all the transactions have committed, or never will. It stays open
// if the node stops first, so select on Node.Done too.
func (p *Pending) Done() <-chan struct{} { return p.done }

// Wait returns one receipt for each transaction, once all have committed. If this node's
// Config.Valid accepts what the other members' refuses, the transactions that shared a batch
// with that fail with ErrInvalid, once the chain has ruled out that they commit.
// If the node has gone on from a snapshot, past a block that may hold one, the error is ErrUnknownOutcome.
func (p *Pending) Wait(ctx context.Context) ([]Receipt, error) {
	if err := p.await(ctx); err != nil {
		return nil, err
	}
	return p.receipts(), nil
}

func (p *Pending) await(ctx context.Context) error {
	isTry := ctx.Err() != nil
	switch _, err := await(ctx, p.node, p.done); {
	case err == nil:
		return p.submission.Err
	case isTry:
		return err
	default:
		return p.node.explain(err, "a receipt")
	}
}

func (p *Pending) receipts() []Receipt {
	receipts := make([]Receipt, len(p.submission.Positions))
	for i, at := range p.submission.Positions {
		receipts[i] = Receipt{at.Height, at.Index, Hash(at.Block)}
	}
	return receipts
}
