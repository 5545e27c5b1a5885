package sim

import (
	"time"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
)

// As in package wire.
const (
	smallInit     = 1 << 10 // an INIT up to here travels with the votes
	drained       = 1 << 20 // the backlog below which blocks are served
	frameOverhead = 20
	headerSize    = 4 // of a message, about
)

func (s *Scenario) maxBacklog() int { return (3*s.Pipeline + 40) * chain.MaxPayload(s.maxTx()) }

func isBulk(m *message.Message) bool {
	return m.Kind.HasPayload() && (m.Kind != message.Init || len(m.Payload) > smallInit)
}

// frameSize is about what package wire makes of the messages.
func frameSize(msgs []message.Message) int {
	size := frameOverhead
	for i := range msgs {
		m := &msgs[i]
		size += headerSize
		if m.Kind.HasPayload() {
			size += len(m.Digest) + len(m.Payload)
		} else if m.Digest != (chain.Hash{}) {
			size += len(m.Digest)
		}
	}
	return size
}

// uplink is a member's way out. The links that have frames share it in proportion to
// their weights, as flows with different round trips do.
type uplink struct {
	net      *network
	member   int
	queues   []queue // by peer
	weight   time.Duration
	advanced time.Duration // when the queues were last brought up to date
	plans    int
}

// queue is what waits for the uplink on one link.
type queue struct {
	weight  time.Duration
	frames  [streams][]queued
	backlog int                 // bytes in frames
	blocks  [][]message.Message // to be served once the backlog has drained
}

type queued struct {
	msgs []message.Message
	size int
	left time.Duration // if it had the uplink to itself
}

// newUplink returns nil for a member whose bandwidth has no limit.
func newUplink(net *network, member int) *uplink {
	if net.Hosts[member].Uplink == 0 {
		return nil
	}
	u := &uplink{net: net, member: member, queues: make([]queue, len(net.Members))}
	for peer := range u.queues {
		u.queues[peer].weight = pick[time.Duration](net.random, 4, 5, 6)
	}
	return u
}

// sending returns the stream whose first frame is going out, or nil.
func (q *queue) sending() *[]queued {
	for stream := range q.frames {
		if len(q.frames[stream]) > 0 {
			return &q.frames[stream]
		}
	}
	return nil
}

// send queues the votes as one frame, and each payload as another.
func (u *uplink) send(peer int, msgs []message.Message) {
	u.advance()
	q := &u.queues[peer]
	add := func(stream int, msgs []message.Message) {
		size := frameSize(msgs)
		q.backlog += size
		q.frames[stream] = append(q.frames[stream], queued{msgs, size, u.net.Hosts[u.member].timeToSend(size)})
	}
	payloads, votes := split(msgs, isBulk)
	if len(votes) > 0 {
		add(voteStream, votes)
	}
	for i := range payloads {
		add(payloadStream, payloads[i:i+1:i+1])
	}
	u.plan()
	if q.backlog > u.net.maxBacklog() {
		u.net.links[u.member][peer].cause = message.ErrBacklog
		u.net.hangUp(u.member, peer)
		u.net.dial(u.member, peer)
	}
}

// serve sends a block no faster than the link takes it, as package actors does.
func (u *uplink) serve(peer int, block []message.Message) {
	if q := &u.queues[peer]; len(q.blocks) < replica.MaxServes {
		q.blocks = append(q.blocks, block)
		u.refill(peer)
	}
}

func (u *uplink) refill(peer int) {
	for q := &u.queues[peer]; len(q.blocks) > 0 && q.backlog < drained; {
		next := q.blocks[0][:1:1]
		if q.blocks[0] = q.blocks[0][1:]; len(q.blocks[0]) == 0 {
			q.blocks = q.blocks[1:]
		}
		u.net.nodes[u.member][0].send(peer, next)
	}
}

// drop forgets what was queued in a session that has ended.
func (u *uplink) drop(peer int) {
	if u != nil {
		u.advance()
		u.queues[peer] = queue{weight: u.queues[peer].weight}
		u.plan()
	}
}

// advance shares out the time since the last change.
func (u *uplink) advance() {
	for peer := range u.queues {
		if frames := u.queues[peer].sending(); frames != nil {
			(*frames)[0].left -= (u.net.now - u.advanced) * u.queues[peer].weight / u.weight
		}
	}
	u.advanced = u.net.now
}

// plan comes back when the next frame has left, unless the queues change before.
func (u *uplink) plan() {
	u.plans++
	u.weight = 0
	next, soonest := -1, time.Duration(0)
	for peer := range u.queues {
		q := &u.queues[peer]
		if frames := q.sending(); frames != nil {
			u.weight += q.weight
			if left := (*frames)[0].left / q.weight; next < 0 || left < soonest {
				next, soonest = peer, left
			}
		}
	}
	if plan := u.plans; next >= 0 {
		u.net.after(soonest*u.weight, func() {
			if plan == u.plans {
				u.finish(next)
			}
		})
	}
}

func (u *uplink) finish(peer int) {
	u.advance()
	q := &u.queues[peer]
	frames := q.sending()
	sent := (*frames)[0]
	*frames, q.backlog = (*frames)[1:], q.backlog-sent.size
	u.plan()
	u.net.propagate(u.member, peer, sent.msgs)
	u.refill(peer)
}
