// Package actors runs a node as a tree of protoactor actors. It is the engine
// behind package dbft, which is the way to use it: [Start] takes types that only
// this module can make.
//
//	hub                the replica: windows, routing, timers, the log's rules
//	├── RB[h,k]        one actor for each reliable broadcast, of a proposal or a batch,
//	├── Check[b,k]     each batch that is given to Valid,
//	├── Binary[h,k]    each binary consensus
//	└── BV[h,k,r]      and each BV-broadcast, supervised by the hub
//
// Writing to the disk, the application, and serving blocks to each peer may block for
// long, so each has a goroutine instead of an actor. The application pulls stored
// blocks as any reader does, so the hub need not wait for it.
package actors

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/asynkron/protoactor-go/actor"
	"golang.org/x/sync/semaphore"

	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/results"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/wire"
)

// Config is what a node is made of. Nothing has a default.
type Config struct {
	Replica replica.Config
	// Store is closed by the node, also if Start fails.
	Store   store.Store
	Network wire.Network
	Link    wire.Config
	// Peers says whom to link with, and where.
	Peers func(replica.Membership) wire.Peers
	// PoolSize bounds the weight of the submissions that are not yet applied.
	PoolSize int
	// Apply, unless nil, gets each block after the height Applied, in order.
	Apply   func(*chain.Block) error
	Applied uint64
	// Snapshot and Restore are both nil, or write and replace the application's state. All
	// three are called on one goroutine, and what Snapshot returns on another.
	Snapshot func() snapshot.Write
	Restore  func(height uint64, state io.Reader) error
	// StateHash, unless nil, is called on that goroutine too. It returns zero for none.
	StateHash func() chain.Hash
	// Results, unless nil, describes the block that Apply had last. The node may change the slice.
	Results func() []results.Result
	// Wanted, unless nil, gives the change that the application wants, and why that is malformed if it is.
	Wanted func() (chain.Change, error)
	// Check, unless nil, is asked after Replica.Valid, and gives its reason.
	Check  func(tx []byte) error
	Logger *slog.Logger

	probe func(machine.Address) // see machine.Task
}

func (cfg *Config) appKind() replica.AppKind {
	switch {
	case cfg.Restore != nil:
		return replica.RestorableApp
	case cfg.Apply != nil:
		return replica.PlainApp
	}
	return replica.NoApp
}

// Node is a running node.
type Node struct {
	cfg        Config
	root       *actor.RootContext
	hub        *actor.PID
	dispatcher *dispatcher
	endpoint   wire.Endpoint
	links      *links
	alarms     alarms
	panics     atomic.Uint64 // of callbacks, that the node has survived
	log        *callback.Log
	watchdog   *watchdog
	gap        atomic.Pointer[error] // why the application gets no more blocks
	feed       *feed
	repairs    *repairs
	snapshots  *snapshots
	results    sharedResults
	membership membership
	pool       *semaphore.Weighted

	writes    chan *replica.Commit
	toServe   map[int]chan replica.Serve // by member; the hub's
	workers   sync.WaitGroup
	joined    chan struct{} // the hub waits for it, since it needs the endpoint
	hubExited chan struct{}
	removed   chan struct{} // closed once the member's last blocks are published

	ctx    context.Context // ends when the node starts to stop
	cancel context.CancelCauseFunc
	done   chan struct{}
	err    error // set before done is closed
}

var (
	// ErrClosed means that the node has stopped.
	ErrClosed = errors.New("node is closed")
	// ErrConfig means that the node cannot work as it is configured.
	ErrConfig = errors.New("bad configuration")
)

// classify marks the replica's errors that its configuration is to blame for.
func classify(err error) error {
	if errors.Is(err, replica.ErrOtherInvitation) {
		return fmt.Errorf("%w: %w", ErrConfig, err)
	}
	return err
}

// Start spawns a node's hub with spawner, which becomes its supervisor.
func Start(spawner actor.SpawnerContext, cfg Config) (*Node, error) {
	stored := cfg.Store.Height()
	feed, err := newFeed(cfg.Store, cfg.Replica.Identity)
	if err != nil {
		return nil, errors.Join(err, cfg.Store.Close())
	}
	system := innerSystem(spawner.ActorSystem())
	n := newNode(cfg, system.Root, feed)
	core, err := replica.New(n.cfg.Replica, cfg.Store)
	if err == nil && cfg.Applied > stored && len(core.Membership().Trusted.Members) == 1 {
		err = aheadError(cfg.Applied, stored)
	}
	if err != nil {
		return nil, errors.Join(classify(err), n.release())
	}
	n.beginMembership(core.Membership())
	h := newHub(n, core, stored)
	n.hub = spawner.Spawn(actor.PropsFromProducer(func() actor.Actor { return h }, actor.WithDispatcher(n.dispatcher), spawnIn(system)))
	if err := n.join(); err != nil {
		n.stopHub()
		return nil, errors.Join(err, n.release())
	}
	n.workers.Go(n.writeLoop)
	n.workers.Go(n.repairLoop)
	n.workers.Go(n.choreLoop)
	n.workers.Go(func() { n.applyLoop(stored) })
	n.tell(tick{})
	go n.stopWhenCancelled()
	return n, nil
}

func newNode(cfg Config, root *actor.RootContext, feed *feed) *Node {
	n := &Node{
		cfg:        cfg,
		root:       root,
		feed:       feed,
		repairs:    newRepairs(),
		snapshots:  newSnapshots(),
		dispatcher: newDispatcher(),
		pool:       semaphore.NewWeighted(int64(cfg.PoolSize)),
		writes:     make(chan *replica.Commit, 1),
		toServe:    make(map[int]chan replica.Serve),
		joined:     make(chan struct{}),
		hubExited:  make(chan struct{}),
		removed:    make(chan struct{}),
		done:       make(chan struct{}),
	}
	n.ctx, n.cancel = context.WithCancelCause(context.Background())
	n.cfg.Logger, n.log = callback.NewLog(cfg.Logger, func(*callback.Crash) { n.panics.Add(1) })
	n.cfg.Link.Logger = n.cfg.Logger
	n.cfg.Replica.App, n.cfg.Replica.AppHeight = cfg.appKind(), cfg.Applied
	n.cfg.Replica.Nonce = rand.Uint64()
	n.guardCallbacks(&n.cfg.Replica)
	n.alarms = alarms{logger: n.cfg.Logger, raised: make(map[alarm.Kind]string)}
	n.links = newLinks(n)
	n.watchdog = newWatchdog(n)
	return n
}

// join starts the links, and lets the hub go on.
func (n *Node) join() error {
	defer close(n.joined)
	err := callback.Isolate("the Network's Join", func() (err error) {
		if n.endpoint, err = n.cfg.Network.Join(n.cfg.Link, n.links); err == nil && (n.endpoint == nil || callback.HoldsNil(n.endpoint)) {
			return errors.New("the Network's Join returned neither an endpoint nor an error")
		}
		return err
	})
	if err != nil {
		n.cancel(err)
	}
	return err
}

// tell sends the hub a message.
func (n *Node) tell(message actor.IgnoreDeadLetterLogging) { n.root.Send(n.hub, message) }

// fail stops the node. Only the first cause counts.
func (n *Node) fail(err error) {
	if n.ctx.Err() == nil {
		n.cfg.Logger.Error("node stops", "error", err)
	}
	n.cancel(fmt.Errorf("%w: %w", ErrClosed, err))
}

func (n *Node) stopHub() {
	n.root.Stop(n.hub)
	<-n.hubExited
	n.dispatcher.stop()
}

func (n *Node) stopWhenCancelled() {
	<-n.ctx.Done()
	// The links end first, so that no peer waits for a node that waits for a stuck call.
	linkErr := callback.Isolate("the Network's Close", n.endpoint.Close)
	n.stopHub()
	n.workers.Wait()
	n.err = errors.Join(linkErr, n.release())
	if cause := context.Cause(n.ctx); cause != ErrClosed { //nolint:errorlint // a failure wraps ErrClosed
		n.err = cause
	}
	close(n.done)
}

// release closes the store, and ends what newNode has started.
func (n *Node) release() error {
	defer n.log.Flush()
	defer n.watchdog.stop()
	defer n.watchdog.write.start().stop()
	return n.cfg.Store.Close()
}

// Close stops the node and waits for its goroutines, also for stuck ones. It returns what Err does,
// but nil for a member that was removed.
func (n *Node) Close() error {
	n.cancel(ErrClosed)
	if <-n.done; n.err == errLeft { //nolint:errorlint // nothing else has gone wrong
		return nil
	}
	return n.err
}

// Done is closed when the node has stopped.
func (n *Node) Done() <-chan struct{} { return n.done }

// Err returns why the node failed or that it was removed, or nil if it is running or was closed.
func (n *Node) Err() error {
	select {
	case <-n.done:
		return n.err
	default:
		return nil
	}
}

// Lifetime ends when the node starts to stop. Its cause wraps ErrClosed.
func (n *Node) Lifetime() context.Context { return n.ctx }
