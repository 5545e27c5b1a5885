package paper

import (
	"fmt"
	"iter"
	"time"

	"github.com/dbft/dbft/bench/internal/coin"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
)

// maxRound ends a trial that goes on and on. Psync's timers work from round t+1, which
// is at most 86, and each round of Coin decides with a chance of about a half.
const maxRound = 255

// consensus is what Psync and Coin have in common.
type consensus interface {
	Propose(v instance.Bit, out *instance.Output)
	Receive(from int, vote instance.Vote, out *instance.Output)
	Deliver(v instance.RoundBit, out *instance.Output)
	Reached(round int, out *instance.Output)
	Timeout(tag int, out *instance.Output)
}

// world is the links and the clock of a trial's nodes, virtual or real.
type world interface {
	// send sends a vote to one node, or to instance.Everyone.
	send(from, to int, vote instance.Vote)
	setTimer(node int, timer instance.Timer)
	// elapsed is the time since the trial began.
	elapsed(node int) time.Duration
}

// recipients yields those of n nodes that a send is for.
func recipients(n, from, to int) iter.Seq[int] {
	return func(yield func(int) bool) {
		if to != instance.Everyone {
			yield(to)
			return
		}
		for peer := range n {
			if peer != from && !yield(peer) {
				return
			}
		}
	}
}

// node is one member's machines in one trial, behind the adversary's filter. The
// simulated and the real runs differ only in its world.
type node struct {
	trial     *trial
	world     world
	group     instance.Group
	consensus consensus
	bvs       []*instance.BV // by round
	watched   bool           // by the coalition

	out     instance.Output
	packets []faulty.Packet // what the adversary has put out
	obeyed  int             // how many of them
}

// newNode returns nil for a member of which no vote would ever leave.
func newNode(t *trial, w world, self int, c coin.Coin) *node {
	if b := t.members[self]; b == faulty.Mute || b == faulty.Coalition {
		return nil
	}
	n := &node{trial: t, world: w, group: instance.Group{N: len(t.members), Self: self}, watched: t.behavior == faulty.Coalition}
	if t.algorithm == psync {
		n.consensus = instance.NewPsync(n.group, t.timeouts)
	} else {
		n.consensus = coin.New(n.group, c, uint64(t.number))
	}
	return n
}

func (n *node) propose() {
	n.consensus.Propose(n.trial.proposals[n.group.Self], &n.out)
	n.settle()
}

func (n *node) timeout(tag int) {
	n.consensus.Timeout(tag, &n.out)
	n.settle()
}

func (n *node) receive(from int, vote *instance.Vote) {
	if n.watched {
		n.packets = n.trial.received(from, n.group.Self, vote, n.packets)
		n.settle()
	}
	n.count(from, *vote)
	n.settle()
}

func (n *node) count(from int, vote instance.Vote) {
	if vote.Kind == instance.Est {
		n.bv(vote.Round).Receive(from, vote, &n.out)
	} else {
		n.consensus.Receive(from, vote, &n.out)
	}
}

func (n *node) bv(round int) *instance.BV {
	for len(n.bvs) <= round {
		n.bvs = append(n.bvs, instance.NewBV(n.group, len(n.bvs)))
	}
	return n.bvs[round]
}

// settle acts on the machines' output until there is none.
func (n *node) settle() {
	for out, self := &n.out, n.group.Self; ; {
		switch {
		case out.Decision != nil:
			n.trial.decide(self, *out.Decision, n.world.elapsed(self))
			out.Decision = nil
		case len(out.Faults) > 0:
			n.trial.blame(self, shift(&out.Faults))
		case len(out.Timers) > 0:
			n.world.setTimer(self, shift(&out.Timers))
		case len(out.Sends) > 0:
			n.broadcast(shift(&out.Sends).Vote)
		case out.Reached != 0:
			n.consensus.Reached(out.Reached, out)
			out.Reached = 0
		case len(out.BinValues) > 0:
			n.consensus.Deliver(shift(&out.BinValues), out)
		case len(out.Estimates) > 0:
			n.enter(shift(&out.Estimates))
		case n.obeyed < len(n.packets):
			n.obeyed++
			n.obey(&n.packets[n.obeyed-1])
		default:
			n.packets, n.obeyed = n.packets[:0], 0
			return
		}
	}
}

func (n *node) enter(est instance.RoundBit) {
	if est.Round > maxRound {
		n.trial.abort(fmt.Errorf("termination is broken: node %d has gone through %d rounds", n.group.Self, maxRound))
		return
	}
	n.bv(est.Round).Broadcast(est.Bit, &n.out)
}

func (n *node) broadcast(vote instance.Vote) {
	switch self := n.group.Self; {
	case !n.trial.isCorrect(self):
		for to := range recipients(n.group.N, self, instance.Everyone) {
			n.packets = n.trial.sent(self, to, &vote, n.packets)
		}
	case n.watched:
		n.packets = n.trial.sent(self, instance.Everyone, &vote, n.packets)
	default:
		n.world.send(self, instance.Everyone, vote)
	}
}

// obey sends a packet of this node's. Any other is the coalition's, which, as in the
// paper, is made at the node that it is for and takes no time.
func (n *node) obey(p *faulty.Packet) {
	if p.From == n.group.Self {
		n.world.send(p.From, p.To, p.Message.Vote())
	} else {
		n.count(p.From, p.Message.Vote())
	}
}

// shift takes the first item off a queue.
func shift[T any](queue *[]T) T {
	first := (*queue)[0]
	*queue = (*queue)[1:]
	return first
}
