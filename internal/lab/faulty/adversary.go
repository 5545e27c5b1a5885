// Package faulty makes members misbehave, for tests and experiments.
//
// A faulty member is an unmodified node behind a filter that drops, alters,
// delays and adds messages. An [Adversary] holds the filters of one cluster. It is
// pure: one seed and one order of calls give the same packets. The simulator calls
// it directly, and [Wrap] puts it round a real network.
package faulty

import (
	"cmp"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/wire"
)

// Config describes the faulty members of one cluster.
type Config struct {
	// Members has one behaviour for each member, [Correct] for most.
	Members []Behavior
	// Seed also picks the victim of [Censoring], [Junk] and [FalseOffers]: it counts round the correct members.
	Seed uint64
	// Delay is a typical message delay, from which [Late] starts its search for the
	// last moment. It defaults to a millisecond.
	Delay time.Duration
	// MaxTx is the size of the transactions in [Junk]. It defaults to 1 MiB.
	MaxTx int
	// BadChanges are what [BadApprovals] approves.
	BadChanges []chain.Change
}

// Packet is a message on its way between two members.
type Packet struct {
	From, To int
	Message  wire.Message
	// After is how long the sender holds the message back.
	After time.Duration
	// Instant asks for delivery without any network delay.
	Instant bool
}

// Adversary controls all faulty members of a cluster. It is not safe for
// concurrent use. Its methods append the packets to send to out and return it.
type Adversary struct {
	group   instance.Group
	members []Behavior
	correct []int
	random  random
	victim  int
	maxTx   int
	delay   time.Duration

	badChanges []chain.Change
	reporters  instance.Set // the faulty nodes that have sent a report

	coalition   coalition
	equivocator equivocator
	latecomers  []latecomer
	flooder     flooder
	heights     []uint64                         // the height that each node last announced
	pins        []uint64                         // of each faulty node
	lastInits   [][message.NumLanes]wire.Message // of each faulty node
	nextPush    map[[2]int]uint64                // by peer and pusher, the height from which to push again
}

// New returns the adversary of a cluster.
func New(cfg Config) *Adversary {
	n := len(cfg.Members)
	a := &Adversary{
		group:      instance.Group{N: n},
		members:    cfg.Members,
		correct:    membersThat(cfg.Members, Correct),
		random:     random(cfg.Seed),
		latecomers: make([]latecomer, n),
		heights:    make([]uint64, n),
		pins:       make([]uint64, n),
		lastInits:  make([][message.NumLanes]wire.Message, n),
		nextPush:   make(map[[2]int]uint64),
		badChanges: cfg.BadChanges,
		maxTx:      cmp.Or(cfg.MaxTx, 1<<20),
	}
	if len(a.correct) > 0 {
		a.victim = a.correct[cfg.Seed%uint64(len(a.correct))]
	}
	a.coalition = coalition{group: a.group, random: a.random, members: membersThat(cfg.Members, Coalition, Holding), victims: a.correct}
	a.equivocator = equivocator{random: a.random, members: cfg.Members}
	a.flooder = flooder{n: n, random: a.random}
	if cfg.Delay <= 0 {
		cfg.Delay = time.Millisecond
	}
	a.delay = cfg.Delay
	for _, k := range membersThat(cfg.Members, Late, Holding) {
		a.latecomers[k].hold = cfg.Delay * time.Duration(2+a.random.with(k).below(8))
	}
	return a
}

func membersThat(members []Behavior, anyOf ...Behavior) []int {
	var found []int
	for k, behavior := range members {
		if slices.Contains(anyOf, behavior) {
			found = append(found, k)
		}
	}
	return found
}

// Behavior returns a member's behaviour.
func (a *Adversary) Behavior(member int) Behavior { return a.members[member] }

// Watches reports whether the adversary looks at the correct members' traffic.
// If not, a driver may leave them out of Sent and Received.
func (a *Adversary) Watches() bool {
	return len(a.coalition.members) > 0 || slices.Contains(a.members, Deaf)
}

// Sent takes a message that a node wants to send, and gives what travels in its
// place. A correct member's message always travels as it is, as the first packet.
// So does that of [Twins], whose driver asks [Adversary.Twin] first.
func (a *Adversary) Sent(from, to int, m wire.Message, out []Packet) []Packet {
	p := Packet{From: from, To: to, Message: m}
	if m.Kind == wire.Status || m.Kind == wire.Starving {
		a.heights[from] = m.Slot.Number
	}
	if m.Kind == wire.Init && a.members[from] != Correct {
		a.lastInits[from][m.Slot.Lane] = m
	}
	switch a.members[from] {
	case Correct:
		return a.coalition.see(from, sending, &m, append(out, p))
	case Mute, Deaf:
		return out
	case Flip:
		p.Message.Bits = flip(m.Bits)
	case RandomCoordinator:
		p.Message.Bits = a.flipOrRandom(&p)
	case Coalition:
		if isBinaryVote(m.Kind) {
			return out
		}
	case Equivocate:
		return a.equivocator.send(p, out)
	case Withhold:
		if a.withholds(&p) {
			return out
		}
	case Holding:
		if isBinaryVote(m.Kind) {
			return out
		}
		fallthrough
	case Late:
		p.After = a.latecomers[from].delay(&p)
	case Flood:
		return a.flooder.accompany(p, out)
	case FalseHeight:
		return a.lieAboutHeight(p, out)
	case WrongBlocks:
		p.Message = damage(m)
	case SlowBlocks:
		p.After = trickle(&m)
	case UnaskedBlocks:
		if m.Kind == wire.Header || m.Kind == wire.Part {
			p.After = 2 * a.delay // until others have vouched for the block
		}
	case Starving:
		return starve(p, out)
	case Splitting:
		p.Message = split(m, to)
	case Junk:
		p.Message = a.junk(m, to)
	case FalseOffers:
		if m.Kind == message.Offers || m.Kind == message.Snapshot {
			return out
		}
	case FalseGone:
		return feignPruning(p, out)
	case FalseWitness:
		return a.bearFalseWitness(p, out)
	case Hoarding:
		return a.hoard(p, out)
	case BadApprovals:
		p.Message = a.spoilApproval(m)
	case FalseReports:
		p.Message = a.falsifyReport(m)
	case FalseEpoch:
		p.Message = a.lieAboutEpoch(p)
	case Deserting:
		return a.desert(p, out)
	}
	return append(out, p)
}

// Heard returns what member to's node gets in place of the messages that have arrived.
func (a *Adversary) Heard(from, to int, msgs []wire.Message) []wire.Message {
	switch a.members[to] {
	case Censoring:
		return a.censor(from, msgs)
	case UnaskedBlocks:
		return a.push(from, to, msgs)
	}
	return msgs
}

// Received takes a message that has arrived at member to.
func (a *Adversary) Received(from, to int, m wire.Message, out []Packet) []Packet {
	switch {
	case (a.members[to] == Late || a.members[to] == Holding) && m.Index == to && a.members[from] == Correct:
		a.latecomers[to].learn(&m)
	case a.members[to] == FalseOffers && m.Kind == message.Offers && a.members[from] == Correct:
		return a.parrot(from, to, m, out)
	case a.members[to] == Correct && a.members[from] == Correct:
		return a.coalition.see(to, receiving, &m, out)
	}
	return out
}

// Burst gives what a member sends to a peer of its own accord, if anything. A
// driver calls it as often as it likes, or never.
func (a *Adversary) Burst(from, to int, out []Packet) []Packet {
	switch a.members[from] {
	case Flood:
		return a.flooder.burst(from, to, a.heights[from], out)
	case Greedy:
		return askForBlocks(from, to, a.heights[from], out)
	case Junk:
		return a.junkBurst(from, to, out)
	case EmptyBlocks:
		return a.provoke(from, to, out)
	case Deaf:
		return feignProgress(from, to, a.heights[to], out)
	}
	return out
}

// Twin says which of a [Twins] member's two nodes, 0 or 1, talks to peer. The
// driver drops what the other one sends there. Both hear every peer, so that both
// keep up and go on contradicting each other.
func (a *Adversary) Twin(peer int) int {
	return (peer + a.random.below(2)) % 2
}

func isBinaryVote(k wire.Kind) bool { return k == wire.Est || k == wire.Coord || k == wire.Aux }
