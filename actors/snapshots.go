package actors

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store"
)

// snapshots is what the hub, the application's goroutine and those that write to the shelf share.
type snapshots struct {
	// news tells the application's goroutine that the plan or the shelf has changed.
	news      chan struct{}
	hasChores chan struct{}
	restoring atomic.Uint64
	// abortWrite fails the last snapshot's write, and waits for it. Only the application's goroutine uses it.
	abortWrite func()

	mu       sync.Mutex
	plan     snapshot.Plan
	schedule snapshot.Schedule
	chores   []*replica.Chore // the replica bounds them
}

func newSnapshots() *snapshots {
	return &snapshots{news: make(chan struct{}, 1), hasChores: make(chan struct{}, 1), abortWrite: func() {}}
}

func (s *snapshots) follow(plan snapshot.Plan) {
	if plan == s.plan { // only the hub changes it
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.plan = plan
	offer(s.news, struct{}{})
}

func (s *snapshots) addChores(chores []*replica.Chore) {
	if len(chores) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.chores = append(s.chores, chores...)
	offer(s.hasChores, struct{}{})
}

func (s *snapshots) takeChores() (chores []*replica.Chore) {
	s.mu.Lock()
	defer s.mu.Unlock()
	chores, s.chores = s.chores, nil
	return chores
}

func (s *snapshots) isWantedAt(height uint64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.plan.Now == height && s.schedule.IsNew(height)
}

func (s *snapshots) begins(height, committed uint64, g chain.Growth, shelf *snapshot.Shelf) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.schedule.Begins(s.plan, height, committed, g, shelf)
}

func (s *snapshots) end() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.schedule.End()
}

func (n *Node) choreLoop() {
	each(n, n.snapshots.hasChores, func(struct{}) bool {
		for _, c := range n.snapshots.takeChores() {
			c.Run(n.cfg.Store.Shelf(), cachedStore{n})
			n.shelfChanged(c)
		}
		return true
	})
}

func (n *Node) shelfChanged(by *replica.Chore) {
	n.tell(shelved{chore: by})
	offer(n.snapshots.news, struct{}{})
}

func (n *Node) lostSnapshot(err error) {
	n.cfg.Logger.Warn("cannot read a snapshot", "error", err)
	n.shelfChanged(nil)
}

// snapshotIfStill is for an application that has all blocks.
func (n *Node) snapshotIfStill(height uint64) {
	if !n.snapshots.isWantedAt(height) {
		return
	}
	if log, err := n.logAt(height); err == nil { // damage is the mender's to report
		n.snapshotIfDue(height, log.Growth(), log)
	}
}

func (n *Node) logAt(height uint64) (*chain.Snapshot, error) {
	if b := n.feed.lookUp(height); b != nil {
		return b.Snapshot, nil
	}
	state, err := store.StateAt(n.cfg.Store, n.cfg.Replica.Rules(), n.cfg.Replica.Identity, height)
	if err != nil {
		return nil, err
	}
	return state.Snapshot(), nil
}

// snapshotIfDue starts on a snapshot of the block that was applied last. The log's state is nil
// if that was read from the disk.
func (n *Node) snapshotIfDue(height uint64, g chain.Growth, log *chain.Snapshot) {
	if n.gap.Load() != nil || !n.snapshots.begins(height, n.cfg.Store.Height(), g, n.cfg.Store.Shelf()) {
		return
	}
	var app snapshot.Write
	if n.cfg.Snapshot != nil {
		defer n.watchdog.apply.at(height).start().stop()
		if n.callApp(func() error { app = n.cfg.Snapshot(); return nil }, "taking the snapshot of height", height) != nil {
			return
		}
	}
	ctx, cancel := context.WithCancel(n.ctx)
	ended := make(chan struct{})
	n.snapshots.abortWrite = func() { cancel(); <-ended }
	n.workers.Go(func() {
		defer close(ended)
		defer cancel()
		text := ""
		if err := n.take(ctx, height, log, app); err != nil && ctx.Err() == nil {
			text = fmt.Sprintf("the snapshot of height %d has failed, and blocks are kept until a later one is written: %v", height, err)
		}
		n.alarms.set(alarm.SnapshotFailed, text)
		n.snapshots.end()
		n.shelfChanged(nil)
	})
}

// take calls app exactly once, whatever fails, so that the application can let go of its view there.
func (n *Node) take(ctx context.Context, height uint64, log *chain.Snapshot, app snapshot.Write) (err error) {
	var write snapshot.Write
	if app != nil {
		ctx, cancel := context.WithCancel(ctx)
		var once sync.Once
		write = func(w io.Writer) (err error) {
			once.Do(func() {
				err = callback.Isolate("writing the application's state", func() error { return app(stoppableWriter{ctx, w}) })
			})
			return err
		}
		defer write(nil) //nolint:errcheck // it has run, or can only fail
		defer cancel()
	}
	if log == nil {
		if log, err = n.logAt(height); err != nil {
			return err
		}
	}
	return n.cfg.Store.Shelf().Take(log, write)
}

// These fail once their context has ended.
type (
	stoppableWriter struct {
		ctx context.Context
		w   io.Writer
	}
	stoppableReader struct {
		ctx context.Context
		r   io.Reader
	}
)

func (s stoppableWriter) Write(p []byte) (int, error) {
	if err := context.Cause(s.ctx); err != nil {
		return 0, err
	}
	return s.w.Write(p)
}

func (s stoppableReader) Read(p []byte) (int, error) {
	if err := context.Cause(s.ctx); err != nil {
		return 0, err
	}
	return s.r.Read(p)
}

// restore gives the application the newest snapshot between two heights, and returns its height.
// If there is none it returns 0, and has the replica fetch one.
func (n *Node) restore(lowest, highest uint64) uint64 {
	shelf := n.cfg.Store.Shelf()
	for _, held := range slices.Backward(shelf.List()) {
		if held.Height < lowest || held.Height > highest || !held.Has(snapshot.App) {
			continue
		}
		state, err := shelf.Read(held.Height, snapshot.App)
		if err == nil {
			appErr := n.restoreFrom(held.Height, state)
			if err = state.Close(); err == nil && appErr == nil {
				return held.Height
			} else if err == nil {
				n.fail(fmt.Errorf("restoring the snapshot of height %d: %w", held.Height, appErr))
				return 0
			}
		}
		n.lostSnapshot(err)
	}
	n.tell(stateWanted{from: lowest})
	return 0
}

func (n *Node) restoreFrom(height uint64, state io.Reader) error {
	waiting := n.watchdog.apply.at(height).start()
	n.snapshots.abortWrite() // an application may have to close what that reads from
	waiting.stop()
	if err := context.Cause(n.ctx); err != nil {
		return err
	}
	n.snapshots.restoring.Store(height)
	defer n.snapshots.restoring.Store(0)
	n.cfg.Logger.Info("restoring the application", "height", height)
	return callback.Isolate("App.Restore", func() error { return n.cfg.Restore(height, stoppableReader{n.ctx, state}) })
}
