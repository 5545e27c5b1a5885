package actors

import (
	"context"
	"fmt"
	"sync"

	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/wire"
)

// errLeft is why a removed member's node stops.
var errLeft = fmt.Errorf("%w: %w", ErrClosed, replica.ErrRemoved)

// membership is the replica's, as far as it is stored.
type membership struct {
	mu      sync.Mutex
	current replica.Membership
	changed chan struct{}   // closed, and replaced, when that changes
	peers   chan wire.Peers // the latest that the network has yet to take
}

// beginMembership comes before the links start.
func (n *Node) beginMembership(m replica.Membership) {
	n.membership.current, n.membership.changed, n.membership.peers = m, make(chan struct{}), make(chan wire.Peers, 1)
	n.links.follow(m.Trusted)
	if n.cfg.Peers != nil {
		n.cfg.Link.Peers, n.cfg.Link.Changes = new(n.cfg.Peers(m)), n.membership.peers
	}
}

func (n *Node) changeMembership(m replica.Membership) {
	s := &n.membership
	s.mu.Lock()
	defer s.mu.Unlock()
	if m.Trusted.Number != s.current.Trusted.Number {
		n.cfg.Logger.Info("the members have changed", "epoch", m.Trusted.Number, "members", len(m.Trusted.Members))
		n.links.follow(m.Trusted)
	}
	if m.Trusted != s.current.Trusted || m.Newest != s.current.Newest || m.Settled != s.current.Settled {
		select {
		case <-s.peers:
		default:
		}
		s.peers <- n.cfg.Peers(m)
	}
	close(s.changed)
	s.current, s.changed = m, make(chan struct{})
}

// Membership returns what the node knows of the members, and a channel that is closed when that changes.
func (n *Node) Membership() (replica.Membership, <-chan struct{}) {
	n.membership.mu.Lock()
	defer n.membership.mu.Unlock()
	return n.membership.current, n.membership.changed
}

// Approve starts on an approval. Its Notify runs on the hub, and must not block.
func (n *Node) Approve(a *replica.Approval) {
	if n.ctx.Err() == nil {
		n.tell(approved{Approval: a})
	}
}

// AwaitLatest returns once the node has stored all blocks that any correct member had committed before the call.
func (n *Node) AwaitLatest(ctx context.Context) error {
	_, err := n.awaitPassage(ctx)
	return err
}

// leave stops a removed member's node.
func (n *Node) leave() {
	n.cfg.Logger.Info("this member has been removed, and its node stops")
	n.cancel(errLeft)
}
