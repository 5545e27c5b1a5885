package harness

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/audit"
)

// ErrUnwelcome is why a [Tally] refuses a transaction that begins with "unwelcome".
var ErrUnwelcome = errors.New("not welcome")

// Tally is an application in memory, with results and snapshots. A transaction's result is its
// number in the log. In a [Cluster], each state that it reaches or restores is audited.
type Tally struct {
	// The hooks may be nil, and may fail, block or crash. Each runs before the work of its
	// name, and BeforeWrite may add to the snapshot.
	BeforeApply    func(*dbft.Block) error
	BeforeSnapshot func()
	BeforeWrite    func(io.Writer) error
	BeforeRestore  func(io.Reader) error
	// Snapshots and Writes count the calls that have begun, and Restores those that have succeeded.
	Snapshots, Writes, Restores atomic.Int32

	member  int
	auditor *auditor // or nil

	mu      sync.Mutex
	state   tallyState
	results []dbft.Result
	buffer  []byte // for the results, and reused as an application may
}

type tallyState struct {
	Height, Txs uint64
	Digest      [sha256.Size]byte
}

// Tallies gives each node a [Tally].
func Tallies(_ int, cfg *dbft.Config) { cfg.App = new(Tally) }

// Tally returns the one that a member first starts with.
func (c *Cluster) Tally(i int) *Tally { return c.Configs[i].App.(*Tally) }

// Applied implements dbft.App.
func (a *Tally) Applied() uint64 { return a.current().Height }

func (a *Tally) current() tallyState {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.state
}

// Apply implements dbft.App.
func (a *Tally) Apply(b *dbft.Block) error {
	if a.BeforeApply != nil {
		if err := a.BeforeApply(b); err != nil {
			return err
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.results, a.buffer = a.results[:0], a.buffer[:0]
	for _, tx := range b.Txs {
		a.state.Txs++
		start := len(a.buffer)
		a.buffer = strconv.AppendUint(a.buffer, a.state.Txs, 10)
		result := dbft.Result{Data: a.buffer[start:]}
		if bytes.HasPrefix(tx, []byte("unwelcome")) {
			result = dbft.Result{Err: fmt.Errorf("number %d is %w", a.state.Txs, ErrUnwelcome)}
		}
		a.results = append(a.results, result)
	}
	a.state.Height, a.state.Digest = b.Height, sha256.Sum256(append(a.state.Digest[:], b.Hash[:]...))
	return a.auditor.applied(a.member, b, a.state)
}

// Results implements dbft.Executor.
func (a *Tally) Results() []dbft.Result { return a.results }

// Snapshot implements dbft.Snapshotter.
func (a *Tally) Snapshot() func(io.Writer) error {
	if a.Snapshots.Add(1); a.BeforeSnapshot != nil {
		a.BeforeSnapshot()
	}
	state := a.current()
	return func(w io.Writer) error {
		if a.Writes.Add(1); a.BeforeWrite != nil {
			if err := a.BeforeWrite(w); err != nil {
				return err
			}
		}
		return binary.Write(w, binary.BigEndian, state)
	}
}

// Restore implements dbft.Snapshotter.
func (a *Tally) Restore(height uint64, r io.Reader) error {
	if a.BeforeRestore != nil {
		if err := a.BeforeRestore(r); err != nil {
			return err
		}
	}
	written, err := io.ReadAll(r)
	if err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if _, err := binary.Decode(written[max(len(written)-binary.Size(a.state), 0):], binary.BigEndian, &a.state); err != nil {
		return err
	}
	a.Restores.Add(1)
	return a.auditor.restored(a.member, height, a.state)
}

// auditor holds the tallies of a cluster to one chain, and to one state at each height.
type auditor struct {
	mu     sync.Mutex
	chain  audit.Chain
	states map[uint64]tallyState
}

func (u *auditor) watch(member int, a *Tally) {
	a.member, a.auditor = member, u
	height := a.Applied()
	u.mu.Lock()
	defer u.mu.Unlock()
	u.chain.Resume(member, height)
}

func (u *auditor) applied(member int, b *dbft.Block, state tallyState) error {
	if u == nil {
		return nil
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if _, isKnown := u.states[b.Height]; !isKnown {
		u.states[b.Height] = state
	}
	return errors.Join(u.chain.Extend(member, audit.Block{Height: b.Height, Parent: b.Parent, Hash: b.Hash}), u.compare(member, b.Height, state))
}

func (u *auditor) restored(member int, height uint64, state tallyState) error {
	if u == nil {
		return nil
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.chain.Resume(member, height)
	return u.compare(member, height, state)
}

func (u *auditor) compare(member int, height uint64, state tallyState) error {
	if state != u.states[height] {
		return fmt.Errorf("%w: at height %d, node %d has the state %x and the first had %x", audit.ErrDisagreement, height, member, state, u.states[height])
	}
	return nil
}
