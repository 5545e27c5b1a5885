package wire

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/dbft/dbft/internal/message"
)

// Network connects the members of a cluster.
type Network interface {
	// Join starts one member's links. The handler may be called before Join returns.
	Join(cfg Config, h Handler) (Endpoint, error)
}

// Config describes one member's end of the network.
type Config struct {
	Cluster Cluster
	// Self is this member's number, as peers are named by theirs. That of a founder is its place in the Cluster.
	Self int
	Key  PrivateKey
	// Peers, unless nil, stands in for the Cluster's founders, who still make its identity.
	Peers *Peers
	// Changes, unless nil, brings each new Peers. A Network that wraps another just passes it on.
	Changes <-chan Peers
	// Listen is the local UDP address. It defaults to the Address that this member joins with.
	Listen string
	// MaxPayload is the size of the largest Payload that is accepted.
	MaxPayload int
	// MaxBacklog bounds the bytes queued for one peer: 64 MiB by default.
	MaxBacklog int
	// Logger may be nil.
	Logger  *slog.Logger
	Monitor Monitor
}

// Peers says whom a member links with. It is never changed.
//
// A member that is no longer listed gets no new session. The one that it has goes on for
// a few seconds, in which it can fetch its last blocks.
type Peers struct {
	// Members has the current ones by number, this one too.
	Members map[int]Member
	// Retired has the keys of former members. A caller that proves one is told that it was removed.
	Retired []PublicKey
}

// Monitor is told of the troubles that a Handler does not see. Each function may be nil,
// must not block, and is called from several goroutines.
type Monitor struct {
	// CallFailed says why an attempt to reach a peer without a session came to nothing.
	CallFailed func(peer int, cause error)
	// SocketDead says why the member's socket, which has failed, cannot be opened again.
	// It gets nil once it can.
	SocketDead func(cause error)
	// RunningTwice names the peers that meet this member in two processes, when they are
	// too many to be all liars. It gets nil when they no longer are.
	RunningTwice func(witnesses []int)
	// TurnedAway names a peer that has proved its key, and says that this member was removed.
	// It is called at each call to that peer. One peer alone may be lying.
	TurnedAway func(peer int)
}

func (c Config) withDefaults() Config {
	const defaultBacklog = 64 << 20
	c.MaxBacklog = cmp.Or(c.MaxBacklog, defaultBacklog)
	c.Logger = cmp.Or(c.Logger, slog.New(slog.DiscardHandler))
	if c.Peers == nil {
		c.Peers = &Peers{Members: maps.Collect(slices.All(c.Cluster.Members))}
	}
	if c.Monitor.CallFailed == nil {
		c.Monitor.CallFailed = func(int, error) {}
	}
	if c.Monitor.SocketDead == nil {
		c.Monitor.SocketDead = func(error) {}
	}
	if c.Monitor.TurnedAway == nil {
		c.Monitor.TurnedAway = func(int) {}
	}
	if c.Monitor.RunningTwice == nil {
		c.Monitor.RunningTwice = func([]int) {}
	}
	return c
}

// Endpoint is one member's links to all the others. It is safe for concurrent use.
// Peers are named by their numbers, and a number without a link is ignored.
//
// A link carries one session after another, each from Handler.Up to Handler.Down.
// Within a session nothing is lost or repeated. Messages with a payload keep their
// order; so do those without and small Inits, which may overtake the former. What
// was queued when a session ends is dropped: the caller sends again after Up.
type Endpoint interface {
	// Send queues messages for a peer. It never blocks, and does not keep the
	// slice. Without a session it drops them. If the peer has left too much
	// unread, it ends the session with ErrBacklog.
	Send(peer int, msgs []Message)
	// Drain waits until little is queued for peer, or it has no session. Bulk
	// senders call it between sends, to stay clear of ErrBacklog.
	Drain(ctx context.Context, peer int) error
	// Stats returns a link's counters.
	Stats(peer int) Stats
	// Close ends all sessions, and returns after the handler's last call has.
	Close() error
}

// Handler receives what happens on the links. For each peer, Up and Down
// alternate, and every Receive lies wholly between an Up and its Down. Calls come
// from several goroutines, and never from within Send.
type Handler interface {
	Up(peer int)
	Down(peer int, cause error)
	// Receive takes ownership of one frame's messages. It may block, which slows
	// that peer alone, but must return once its owner starts to close the Endpoint.
	Receive(peer int, msgs []Message)
	// Refused reports a handshake that failed with ErrWrongKey, ErrMismatch or ErrRunningTwice.
	// The peer is the member that was dialled or that the caller claimed to be, or −1.
	Refused(peer int, cause error)
}

// Stats counts one link's traffic over all its sessions.
type Stats struct {
	RTT                            time.Duration
	MessagesSent, MessagesReceived uint64
	FramesSent, FramesReceived     uint64
	BytesSent, BytesReceived       uint64
	PacketsSent, PacketsReceived   uint64
}

// Causes for Handler.Down and Handler.Refused. Test for them with errors.Is.
var (
	// ErrBadFrame means that an authenticated peer sent a frame with a wrong MAC,
	// a wrong form or a size over the limit.
	ErrBadFrame = message.ErrBadFrame
	// ErrBacklog means that too much was queued for the peer: it does not read, or its
	// link is too slow.
	ErrBacklog = message.ErrBacklog
	// ErrWrongKey means that the other end does not hold the member's private key.
	ErrWrongKey = errors.New("wrong key")
	// ErrMismatch means that the other end has another wire version or cluster.
	// The wrapping error names what differs.
	ErrMismatch = errors.New("different cluster")
	// ErrRunningTwice means that two processes hold the key of one end, at the same time.
	ErrRunningTwice = errors.New("running twice")
)
