package sim

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store"
)

// AppKind says where a member's application keeps its state.
type AppKind string

// The kinds.
const (
	NoApp     AppKind = ""
	MemoryApp AppKind = "memory" // loses it with the process
	StoredApp AppKind = "stored" // syncs it now and then, with its height
)

// wrongFrom is the height from which a [faulty.Diverging] application is wrong.
const wrongFrom = 3

// appState is all that the application knows: a digest of the blocks that it has applied.
type appState struct {
	height uint64
	digest instance.Digest
}

func (s appState) after(b *chain.Block) appState {
	return appState{b.Height, instance.Sum(slices.Concat(s.digest[:], b.Hash[:]))}
}

// encode pads the digest with bytes that follow from it.
func (s appState) encode(size int) []byte {
	encoded := make([]byte, max(size, len(s.digest)))
	_, _ = rand.NewChaCha8(s.digest).Read(encoded[copy(encoded, s.digest[:]):]) // it never fails
	return encoded
}

func (s appState) writer(size int) snapshot.Write {
	return func(w io.Writer) error {
		_, err := w.Write(s.encode(size))
		return err
	}
}

// application is a process's goroutine for its application, or for none.
type application struct {
	state appState
	// applied is the last of the node's own blocks that the application needs no more.
	applied  uint64
	isBusy   bool
	isCutOff bool
	// feed has the latest blocks, which come with the log's state.
	feed []*chain.Block
}

func (n *node) host() Host { return n.Hosts[n.member] }

// configureApp completes the configuration of a new process.
func (n *node) configureApp(cfg *replica.Config) {
	h := n.host()
	if cfg.Retain = uint64(h.Retain); h.App != NoApp {
		n.app.state = n.syncedApp
		cfg.App, cfg.AppHeight = replica.RestorableApp, n.app.state.height
	}
	if h.NoDir {
		cfg.MaxUnapplied = 4 * h.Retain
	}
}

// appStart is the height from which a new process goes on.
func (n *node) appStart() uint64 {
	if n.host().App == NoApp {
		return n.store.Height()
	}
	return min(n.app.state.height, n.store.Height())
}

// loseApp leaves what the next process finds of the application.
func (n *node) loseApp(kind OutageKind) {
	switch {
	case n.host().App != StoredApp:
	case kind == Kill && n.core != nil:
		n.syncedApp = n.app.state
	case kind == DiskLoss && n.random.oneIn(2):
		n.syncedApp = appState{}
	}
}

// wakeApp takes the application's next step, as the actors do whenever the chain, the plan or the shelf has changed.
func (n *node) wakeApp() {
	if !n.Snapshots || n.app.isBusy {
		return
	}
	committed, first := n.store.Height(), n.store.First()
	switch a := &n.app; {
	case a.applied >= committed:
		if a.state.height <= committed {
			n.snapshotIfStill()
		}
	case a.isCutOff:
		n.markApplied(committed)
	case a.applied < a.state.height:
		n.markApplied(min(a.state.height, committed))
	case a.applied+1 >= first:
		n.apply(a.applied + 1)
	case n.host().App == NoApp:
		n.markApplied(first - 1)
	default:
		n.restore(first-1, committed)
	}
}

func (n *node) markApplied(height uint64) {
	n.app.applied = height
	n.input()
	n.replica.Applied(height)
	n.wakeApp()
}

func (n *node) keepAppBusy(d time.Duration, then func()) {
	n.app.isBusy = true
	n.later(n.now+d+n.lag(), func() {
		n.app.isBusy = false
		then()
	})
}

func (n *node) apply(height uint64) {
	b, err := n.block(height)
	if err != nil {
		n.check.fail(NoFailure, "node %d cannot read a block to apply it: %v", n.member, err)
		return
	}
	n.keepAppBusy(n.host().Apply, func() {
		n.setState(n.app.state.after(b))
		n.snapshotIfDue(height, b.Growth(), b.Snapshot)
		n.markApplied(height)
	})
}

func (n *node) setState(s appState) {
	if n.host().App == NoApp {
		return
	}
	if n.Members[n.member] == faulty.Diverging && s.height >= wrongFrom {
		s.digest[0]++
	}
	if n.app.state = s; n.host().App == StoredApp && n.random.oneIn(4) {
		n.syncedApp = s
	}
	if n.StateHashes && s.height > 0 {
		n.input()
		n.replica.Hashed(s.height, s.digest)
	}
	if n.correct {
		n.check.appState(n.member, s)
	}
}

// restore starts on the newest snapshot between two heights, or has the replica fetch one.
func (n *node) restore(lowest, highest uint64) {
	for _, held := range slices.Backward(n.store.Shelf().List()) {
		if held.Height < lowest || held.Height > highest || !held.Has(snapshot.App) {
			continue
		}
		if stream, err := n.store.Shelf().Read(held.Height, snapshot.App); err != nil {
			n.lostSnapshot(err)
		} else {
			n.keepAppBusy(n.host().Restore, func() { n.restoreFrom(held.Height, stream) })
			return
		}
	}
	n.input()
	n.replica.NeedsState(lowest)
}

func (n *node) restoreFrom(height uint64, stream *snapshot.Stream) {
	if n.stumblesOneIn(3) {
		return
	}
	encoded, err := io.ReadAll(stream)
	if err = errors.Join(err, stream.Close()); err != nil {
		n.lostSnapshot(err)
		return
	}
	s := appState{height: height}
	if copy(s.digest[:], encoded); n.correct && !bytes.Equal(encoded, s.encode(n.StateSize)) {
		n.check.fail(TrueState, "node %d restores height %d from bytes that no application wrote", n.member, height)
	}
	n.notef(n.member, "restores its application at height %d", height)
	n.counts.Restores++
	n.setState(s)
	n.markApplied(height)
}

func (n *node) publish(blocks []*chain.Block) {
	const feedLength = 4
	n.app.feed = append(n.app.feed[max(len(n.app.feed)-feedLength, 0):], blocks...)
	n.wakeApp()
}

func (n *node) block(height uint64) (*chain.Block, error) {
	if i := slices.IndexFunc(n.app.feed, func(b *chain.Block) bool { return b.Height == height }); i >= 0 {
		return n.app.feed[i], nil
	}
	return n.store.Block(height)
}

// logAt returns the log's state after a block.
func (n *node) logAt(height uint64) (*chain.Snapshot, error) {
	if b, err := n.block(height); err == nil && b.Snapshot != nil {
		return b.Snapshot, nil
	}
	state, err := store.StateAt(n.store, n.rules, identity, height)
	if err != nil {
		return nil, err
	}
	return state.Snapshot(), nil
}
