package replica

import (
	"errors"
	"io/fs"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
)

// snapshotFetch brings a snapshot that t+1 members have offered onto the shelf, part by part.
type snapshotFetch struct {
	*shared
	snapshot.Offer
	download *download // or nil
	isBusy   bool      // waiting for a chore
	// vouchedAt is when t+1 members were last seen to offer it.
	vouchedAt      time.Duration
	received, size uint64 // of the parts that are done
	state          *chain.State
}

// Transfer describes a snapshot that is being fetched.
type Transfer struct {
	// Size grows as the parts become known.
	Height, Received, Size uint64
}

func (t *snapshotFetch) status() *Transfer {
	if t == nil {
		return nil
	}
	st := &Transfer{t.Height, t.received, t.size}
	if t.download != nil {
		received, size := t.download.Progress()
		st.Received, st.Size = st.Received+received, st.Size+size
	}
	return st
}

// advance reports whether all parts are on the shelf.
func (t *snapshotFetch) advance(own *offers, holders instance.Set) (isDone bool) {
	switch held := own.at(t.Height); {
	case t.isBusy:
	case t.download != nil && t.download.IsDone():
		t.received, t.size, t.download = t.status().Received, t.status().Size, nil
		t.await(func(shelf *snapshot.Shelf) error { return shelf.Finish() }, func() {})
	case t.download != nil:
		t.download.ask(holders)
	case held.IDs[snapshot.Log] != t.IDs[snapshot.Log]:
		t.begin(snapshot.Log)
	case t.Has(snapshot.App) && held != t.Offer:
		t.begin(snapshot.App)
	default:
		return true
	}
	return false
}

func (t *snapshotFetch) await(run func(*snapshot.Shelf) error, then func()) {
	t.isBusy = true
	t.plan(func(shelf *snapshot.Shelf, _ Blocks) error { return run(shelf) }, func() {
		t.isBusy = false
		then()
	})
}

func (t *snapshotFetch) begin(part snapshot.Part) {
	d := &download{shared: t.shared, id: t.IDs[part], servers: make([]server, t.group.N), askedAt: make(map[int]time.Duration)}
	t.await(func(shelf *snapshot.Shelf) (err error) {
		d.Download, err = shelf.Begin(t.Offer, part)
		return err
	}, func() { t.download = d })
}

// load reads the log's state. If the file turns out damaged it leaves the shelf, and is fetched again.
func (t *snapshotFetch) load() {
	var state *chain.State
	rules := t.cfg.Rules()
	t.await(func(shelf *snapshot.Shelf) error {
		base, err := shelf.LogState(rules, t.Height)
		if err == nil {
			state, err = chain.Resume(rules, base, nil, t.Height)
		} else if errors.Is(err, snapshot.ErrDamaged) || errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	}, func() { t.state = state })
}
