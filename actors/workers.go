package actors

import (
	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/replica"
)

// each calls do with what arrives on a channel, until that fails, the channel closes or the node stops.
func each[T any](n *Node, items <-chan T, do func(T) bool) {
	callback.Guard("a worker", func() {
		for {
			select {
			case item, ok := <-items:
				if !ok || !do(item) {
					return
				}
			case <-n.ctx.Done():
				return
			}
		}
	}, n.crashed)
}

func (n *Node) writeLoop() {
	each(n, n.writes, func(c *replica.Commit) bool {
		ok := n.carryOut(c)
		if ok {
			n.tell(written{Commit: c})
		}
		return ok
	})
}

// carryOut stores a commit, and only then lets its votes and blocks out.
func (n *Node) carryOut(c *replica.Commit) bool {
	if err := n.store(c); err != nil {
		n.fail(err)
		return false
	}
	if c.Membership != nil {
		n.changeMembership(*c.Membership)
	}
	callback.Guard("the Network's Send", func() { n.send(c) }, n.crashed)
	if len(c.Group.Blocks)+len(c.Finished) > 0 || c.Group.Jump != nil {
		n.feed.publish(&c.Group, c.Finished)
	}
	return true
}

func (n *Node) store(c *replica.Commit) error {
	if !c.Write {
		return nil
	}
	defer n.watchdog.write.start().stop()
	return n.cfg.Store.Append(&c.Group)
}

func (n *Node) send(c *replica.Commit) {
	defer n.watchdog.send.start().stop()
	for i, msgs := range c.Sends {
		if len(msgs) > 0 {
			n.endpoint.Send(c.To[i], msgs)
		}
	}
}
