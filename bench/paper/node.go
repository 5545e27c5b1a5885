package paper

import (
	"fmt"
	"iter"
	"time"

	"github.com/dbft/dbft/bench/internal/coin"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/machine"
)

// maxRound ends a trial that goes on and on. Psync's timers work from round t+1, which
// is at most 86, and each round of Coin decides with a chance of about a half.
const maxRound = 255

// consensus is the address of a trial's one binary consensus.
var consensus = machine.Address{Slot: message.Slot{Lane: message.LaneBit}, Role: machine.Binary}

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
	trial   *trial
	world   world
	group   instance.Group
	tasks   []*machine.Task // the consensus, then the BV of each round
	watched bool            // by the coalition

	events  []posted
	packets []faulty.Packet // what the adversary has put out
}

type posted struct {
	task *machine.Task
	machine.Event
}

// newNode returns nil for a member of which no vote would ever leave.
func newNode(t *trial, w world, self int, c coin.Coin) *node {
	if b := t.members[self]; b == faulty.Mute || b == faulty.Coalition {
		return nil
	}
	n := &node{trial: t, world: w, group: instance.Group{N: len(t.members), Self: self}, watched: t.behavior == faulty.Coalition}
	task := machine.NewBinary(consensus, instance.NewPsync(n.group, t.timeouts))
	if t.algorithm != psync {
		task = machine.NewRival(consensus, coin.New(n.group, c, uint64(t.number)))
	}
	n.tasks = append(n.tasks, task)
	return n
}

func (n *node) propose() {
	n.post(consensus, machine.Event{Type: machine.Proposed, Value: instance.RoundBit{Bit: n.trial.proposals[n.group.Self]}})
	n.settle()
}

func (n *node) timeout(tag int) {
	n.post(consensus, machine.Event{Type: machine.Expired, Tag: tag})
	n.settle()
}

func (n *node) receive(from int, vote *instance.Vote) {
	if n.watched {
		n.packets = n.trial.received(from, n.group.Self, vote, n.packets)
		n.settle()
	}
	n.count(from, message.OfVote(consensus.Slot, 0, *vote))
	n.settle()
}

func (n *node) count(from int, m message.Message) {
	n.post(machine.AddressOf(&m), machine.Event{Type: machine.Received, Peer: from, Vote: m.Vote()})
}

func (n *node) post(to machine.Address, e machine.Event) {
	if to.Round > maxRound {
		n.trial.abort(fmt.Errorf("termination is broken: node %d has gone through %d rounds", n.group.Self, maxRound))
		return
	}
	for len(n.tasks) <= to.Round {
		n.tasks = append(n.tasks, machine.NewBV(machine.Address{Slot: to.Slot, Role: machine.BV, Round: len(n.tasks)}, n.group))
	}
	n.events = append(n.events, posted{n.tasks[to.Round], e})
}

// settle runs the machines until they rest, and then again after each of the adversary's packets.
func (n *node) settle() {
	for obeyed := 0; ; obeyed++ {
		for i := 0; i < len(n.events); i++ {
			n.step(&n.events[i])
		}
		if n.events = n.events[:0]; obeyed == len(n.packets) {
			n.packets = n.packets[:0]
			return
		}
		n.obey(&n.packets[obeyed])
	}
}

func (n *node) step(p *posted) {
	p.task.Step(&p.Event)
	out, self := &p.task.Output, n.group.Self
	if out.Decision != nil {
		n.trial.decide(self, *out.Decision, n.world.elapsed(self))
	}
	for _, fault := range out.Faults {
		n.trial.blame(self, fault)
	}
	for _, timer := range out.Timers {
		n.world.setTimer(self, timer)
	}
	for _, send := range out.Sends {
		n.broadcast(send.Vote)
	}
	p.task.Route(n.post)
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
		n.count(p.From, p.Message)
	}
}
