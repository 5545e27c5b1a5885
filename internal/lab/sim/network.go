package sim

import (
	"cmp"
	"errors"
	"time"

	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/message"
)

// network keeps the promises of a wire.Endpoint, and no others: links carry one
// session after another, the two ends learn of each change at different times, and
// what is under way when a session ends is lost.
type network struct {
	*world
	links      [][]link  // by member, then peer
	uplinks    []*uplink // by member; nil if it has no limit
	sessions   int
	conditions conditions
	packets    []faulty.Packet // scratch space
}

// link is one member's end of a connection, and the direction away from it.
type link struct {
	live    int   // the session that works, or 0; the same at both ends
	session int   // the session that this end believes in, or 0
	cause   error // of that session's end, if this end has ended it

	downUntil, stalledUntil time.Duration
	lastArrival             [streams]time.Duration
	starved                 bool // by an adversarial schedule
}

// frame is messages that arrive together.
type frame struct {
	from, to, session int
	sent              time.Duration
	msgs              []message.Message
}

// lastSession is how long a former member keeps one that is running, as in package wire.
const lastSession = 10 * time.Second

var errLost = errors.New("connection lost")

func newNetwork(w *world) *network {
	net := &network{world: w, links: make([][]link, len(w.Members))}
	for k := range net.links {
		net.links[k] = make([]link, len(w.Members))
		net.uplinks = append(net.uplinks, newUplink(net, k))
	}
	net.chooseConditions()
	return net
}

// dial starts a session between two members as soon as it can. If one of them is
// down then, that one dials when it starts.
func (net *network) dial(a, b int) {
	if a == b {
		return
	}
	here, there := &net.links[a][b], &net.links[b][a]
	net.at(max(net.now+net.notice(), here.downUntil), func() {
		switch {
		case here.live != 0 || net.nodes[a][0].core == nil || net.nodes[b][0].core == nil:
		case net.now < here.downUntil:
			net.dial(a, b)
		case net.refuses(a, b):
		default:
			net.sessions++
			here.live, there.live = net.sessions, net.sessions
			here.lastArrival, there.lastArrival = [streams]time.Duration{}, [streams]time.Duration{}
			net.inform(a, b)
			net.after(net.notice(), func() { net.inform(b, a) })
		}
	})
}

// refuses reports whether two running nodes get no session, and turns away one that the other takes for a former member.
func (net *network) refuses(a, b int) (refuses bool) {
	if net.Changes == nil {
		return false
	}
	for _, pair := range [...][2]int{{a, b}, {b, a}} {
		caller, called := net.nodes[pair[0]][0], net.nodes[pair[1]][0]
		lies := net.Members[called.member] == faulty.TurningAway && !net.random.oneIn(4)
		if lists := called.lists(caller.member); lists && !lies {
			continue
		}
		isTurnedAway := lies || net.Members[called.member] == faulty.Impostor || called.membership.Settled.HasRemoved(caller.member)
		if refuses = true; isTurnedAway && caller.lists(called.member) && net.Members[caller.member] != faulty.Impostor {
			caller.later(net.now+net.notice(), func() {
				caller.input()
				caller.replica.TurnedAway(called.member)
			})
		}
	}
	return refuses
}

func (n *node) lists(peer int) bool {
	_, isListed := n.membership.Trusted.Seat(peer)
	leaver, isNeeded := n.membership.Leaver()
	return isListed || isNeeded && leaver.Number == peer
}

// relist calls a node's new peers, and lets its sessions with former ones run out.
func (net *network) relist(member int) {
	for peer := range net.links {
		l := &net.links[member][peer]
		if session := l.live; session == 0 {
			net.dial(member, peer)
		} else if !net.nodes[member][0].lists(peer) {
			net.after(lastSession, func() {
				if l.live == session {
					net.hangUp(member, peer)
					net.dial(member, peer)
				}
			})
		}
	}
}

// notice is how long it takes one end to learn of a change.
func (net *network) notice() time.Duration {
	if net.isOrderly() {
		return 0
	}
	return net.random.upTo(net.Delay)
}

// inform brings a member's view of a link up to date.
func (net *network) inform(member, peer int) {
	l := &net.links[member][peer]
	if l.session == l.live {
		return
	}
	for _, n := range net.nodes[member] {
		if l.session != 0 {
			n.input().Down(peer, cmp.Or(l.cause, errLost))
		}
		if l.live != 0 {
			n.input().Up(peer)
		}
	}
	l.session, l.cause = l.live, nil
}

func (net *network) hangUp(a, b int) {
	net.links[a][b].live, net.links[b][a].live = 0, 0
	net.uplinks[a].drop(b)
	net.uplinks[b].drop(a)
	net.after(4*net.notice(), func() { net.inform(a, b) })
	net.after(4*net.notice(), func() { net.inform(b, a) })
}

// unplug ends the sessions of a member that has died.
func (net *network) unplug(member int) {
	for peer := range net.links {
		net.links[member][peer].session = 0
		net.hangUp(member, peer)
	}
}

func (net *network) obstruct(kind OutageKind, a, b int, until time.Duration) {
	here, there := &net.links[a][b], &net.links[b][a]
	switch kind {
	case Disconnect:
		here.downUntil = max(here.downUntil, until)
		there.downUntil = here.downUntil
		net.hangUp(a, b)
		net.dial(a, b)
	case Partition:
		there.stalledUntil = max(there.stalledUntil, until)
		fallthrough
	default:
		here.stalledUntil = max(here.stalledUntil, until)
	}
}

// send takes what a node has for a peer past the adversary.
func (n *node) send(peer int, msgs []message.Message) {
	behavior := n.Members[n.member]
	if len(msgs) == 0 || behavior == faulty.Mute || behavior == faulty.Twins && n.adversary.Twin(peer) != n.twin {
		return
	}
	if n.correct && !n.adversary.Watches() {
		n.net.transmit(n.member, peer, msgs)
		return
	}
	packets := n.adversary.Sent(n.epoch(), n.member, peer, msgs, n.net.packets[:0])
	if behavior != faulty.Correct && n.random.oneIn(framesPerBurst) {
		packets = n.adversary.Burst(n.epoch(), n.member, peer, packets)
	}
	n.net.dispatch(packets)
}

// How often a faulty member gets to send of its own accord.
const framesPerBurst, delaysPerBurst = 64, 4

// pester has a faulty member send of its own accord, even to an idle cluster.
func (net *network) pester(member int) {
	for _, peer := range net.correct() {
		net.dispatch(net.adversary.Burst(net.nodes[member][0].epoch(), member, peer, net.packets[:0]))
	}
	net.after(delaysPerBurst*net.Delay, func() { net.pester(member) })
}

// dispatch sends the adversary's packets, those that travel alike in one frame.
func (net *network) dispatch(packets []faulty.Packet) {
	net.packets = packets
	for len(packets) > 0 {
		first, rest := packets[0], packets[:0]
		msgs := make([]message.Message, 0, len(packets))
		for _, p := range packets {
			if p.From == first.From && p.To == first.To && p.After == first.After && p.Instant == first.Instant {
				msgs = append(msgs, p.Message)
			} else {
				rest = append(rest, p)
			}
		}
		packets = rest
		switch from, to := first.From, first.To; {
		case first.Instant:
			net.launch(from, to, net.omit(from, to, msgs), net.now)
		case first.After > 0:
			net.after(first.After, func() { net.transmit(from, to, msgs) })
		default:
			net.transmit(from, to, msgs)
		}
	}
}

// launch puts a frame on a link, in the session that its sender believes in.
func (net *network) launch(from, to int, msgs []message.Message, arrival time.Duration) {
	if len(msgs) > 0 {
		f := frame{from, to, net.links[from][to].session, net.now, msgs}
		net.at(arrival, func() { net.arrive(f) })
	}
}

func (net *network) arrive(f frame) {
	if f.session == 0 || f.session != net.links[f.from][f.to].live {
		for i := 0; net.recorder != nil && i < len(f.msgs); i++ {
			net.recorder.Lost(f.sent, f.from, f.to, f.msgs[i])
		}
		return
	}
	net.inform(f.to, f.from)
	net.counts.Messages += len(f.msgs)
	watched := net.adversary.Watches() || !net.isCorrect(f.to)
	packets := net.packets[:0]
	for i := range f.msgs {
		m := &f.msgs[i]
		if m.Kind == message.Answer {
			net.counts.FetchedValues++
		}
		if net.recorder != nil {
			net.recorder.Message(f.sent, net.now, f.from, f.to, *m)
		}
		if watched {
			packets = net.adversary.Received(f.from, f.to, *m, packets)
		}
	}
	net.dispatch(packets)
	if net.Members[f.to] == faulty.Mute {
		return // nothing would come of it
	}
	msgs := net.adversary.Heard(net.nodes[f.to][0].epoch(), f.from, f.to, f.msgs)
	for _, n := range net.nodes[f.to] {
		n.input().Receive(f.from, msgs)
	}
}
