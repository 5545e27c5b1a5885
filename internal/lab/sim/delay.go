package sim

import (
	"slices"
	"time"

	"github.com/dbft/dbft/internal/message"
)

// A link keeps the order within each of its streams.
const (
	voteStream = iota
	payloadStream
	streams
)

// conditions say how one run's network treats messages.
type conditions struct {
	// largeInits puts all INITs on the stream of the other payloads, as large ones travel.
	largeInits bool
	// Until the network is timely, one frame or vote in so many is held up.
	holdOneIn int
	// Unless it is 0, faulty members leave out one vote in so many.
	omitOneIn int
}

func (net *network) chooseConditions() {
	if net.isOrderly() {
		return
	}
	net.conditions = conditions{largeInits: net.random.oneIn(2), holdOneIn: pick(net.random, 3, 8, 32)}
	if net.Schedule != Adversarial {
		return
	}
	net.conditions.omitOneIn = pick(net.random, 0, 0, 4, 16)
	starveOneIn := pick(net.random, 3, 6, 24)
	for from := range net.links {
		for to := range net.links {
			net.links[from][to].starved = net.random.oneIn(starveOneIn)
		}
	}
}

// transmit sends messages, by way of the member's uplink if that has a limit.
func (net *network) transmit(from, to int, msgs []message.Message) {
	if net.Silence != 0 && net.now >= net.Silence && !net.isCorrect(from) {
		return
	}
	l := &net.links[from][to]
	isUp := l.live != 0 && l.session == l.live
	if isUp {
		net.check.transmitted(from, to, frameSize(msgs))
	}
	if u := net.uplinks[from]; u != nil && isUp {
		u.send(to, msgs)
	} else {
		net.propagate(from, to, msgs)
	}
}

// propagate decides when each of the messages arrives.
func (net *network) propagate(from, to int, msgs []message.Message) {
	l := &net.links[from][to]
	base := max(net.now, l.stalledUntil)
	if net.Far.Has(from) != net.Far.Has(to) {
		base += net.Distance
	}
	switch {
	case net.attacker != nil:
		net.attacker.transmit(from, to, msgs)
		return
	case net.Schedule == Lockstep:
		net.launch(from, to, msgs, base+net.Delay)
		return
	case net.Schedule == Adversarial:
		if l.starved && net.isCorrect(from) {
			base = max(base, net.heldAtMostUntil())
		}
		msgs = net.scatter(from, to, net.omit(from, to, msgs), base)
	}
	payloads, votes := split(msgs, func(m *message.Message) bool {
		return isBulk(m) || m.Kind == message.Init && net.conditions.largeInits
	})
	for stream, msgs := range [streams][]message.Message{voteStream: votes, payloadStream: payloads} {
		if len(msgs) > 0 {
			arrival := base + net.random.upTo(net.Delay)
			if net.holds() {
				arrival = net.heldUntil(arrival)
			}
			l.lastArrival[stream] = max(l.lastArrival[stream], arrival)
			net.launch(from, to, msgs, l.lastArrival[stream])
		}
	}
}

// scatter sends each binary vote and each ECHO and READY at once, as late as a timely
// network may, or later. Real links keep their order; the machines do not need it.
// It returns the other messages.
func (net *network) scatter(from, to int, msgs []message.Message, base time.Duration) []message.Message {
	votes, others := split(msgs, func(m *message.Message) bool { return m.Kind.IsVote() && !m.Kind.HasPayload() })
	held, votes := split(votes, func(*message.Message) bool { return net.holds() })
	early, late := split(votes, func(*message.Message) bool { return net.random.oneIn(2) })
	net.launch(from, to, early, base+net.Delay/16)
	net.launch(from, to, late, base+net.Delay)
	net.launch(from, to, held, net.heldUntil(base+net.Delay))
	return others
}

func (net *network) holds() bool {
	return net.now < net.Timely && net.random.oneIn(net.conditions.holdOneIn)
}

// heldUntil puts off an arrival, mostly by little, and at most until the network is timely.
func (net *network) heldUntil(arrival time.Duration) time.Duration {
	return arrival + net.random.upTo(net.heldAtMostUntil()-arrival)>>net.random.IntN(5)
}

// heldAtMostUntil is sooner with snapshots and changes, for which the chain must grow in the time of trouble too.
func (net *network) heldAtMostUntil() time.Duration {
	if net.Snapshots || net.Changes != nil {
		return min(net.Timely, net.now+4*net.Delay)
	}
	return net.Timely
}

// omit drops some of a faulty member's votes. Its starved links never recover.
func (net *network) omit(from, to int, msgs []message.Message) []message.Message {
	if net.conditions.omitOneIn == 0 || net.isCorrect(from) {
		return msgs
	}
	return slices.DeleteFunc(msgs, func(m message.Message) bool {
		return m.Kind.IsVote() && (net.links[from][to].starved || net.random.oneIn(net.conditions.omitOneIn))
	})
}

// split moves the chosen messages to the front, and keeps the order within both parts.
func split(msgs []message.Message, choose func(*message.Message) bool) (chosen, others []message.Message) {
	count := 0
	for i := range msgs {
		if !choose(&msgs[i]) {
			continue
		}
		if count < i {
			m := msgs[i]
			copy(msgs[count+1:i+1], msgs[count:i])
			msgs[count] = m
		}
		count++
	}
	return msgs[:count:count], msgs[count:]
}
