package actors

import (
	"cmp"
	"log/slog"
	"maps"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sync/semaphore"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/wire"
)

const (
	// inboundQuota bounds the memory that one peer's frames take in the hub's mailbox.
	inboundQuota = 4 << 20
	// logInterval is the least time between two log lines on one peer and topic.
	logInterval = 10 * time.Second
)

// links is the node's wire.Handler. It passes what happens on to the hub.
type links struct {
	node *Node

	mu       sync.Mutex
	quotas   map[int]*semaphore.Weighted
	problems map[int]*problem // of the members
	loggedAt map[topic]time.Time
}

type topic struct {
	peer int
	name string
}

// newLinks also has the network report to it what a handler does not see.
func newLinks(n *Node) *links {
	l := &links{node: n, quotas: make(map[int]*semaphore.Weighted), problems: make(map[int]*problem), loggedAt: make(map[topic]time.Time)}
	n.cfg.Link.Monitor = wire.Monitor{CallFailed: l.callFailed, SocketDead: l.socketDead, RunningTwice: l.runningTwice, TurnedAway: l.turnedAway}
	return l
}

func (l *links) running() bool { return l.node.ctx.Err() == nil }

func (l *links) Up(peer int) {
	if l.running() {
		l.note(peer, func(p *problem) { *p = problem{} })
		l.log(slog.LevelInfo, topic{peer, "up"}, "link is up")
		l.node.tell(linkUp{peer: peer})
	}
}

func (l *links) Down(peer int, cause error) {
	if l.running() {
		l.note(peer, func(p *problem) { p.ended, p.failed, p.since = cause, nil, time.Now() })
		l.log(slog.LevelInfo, topic{peer, "down"}, "link is down", slog.Any("cause", cause))
		l.node.tell(linkDown{peer: peer, cause: cause})
	}
}

func (l *links) Refused(peer int, cause error) {
	if !l.note(peer, func(p *problem) { p.refused, p.refusedAt = cause, time.Now() }) {
		peer = -1
	}
	l.log(slog.LevelWarn, topic{peer, "refused"}, "handshake refused", slog.Any("cause", cause))
}

// Receive blocks while the peer is over its quota: the hub's mailbox has no bound of its own.
func (l *links) Receive(peer int, msgs []wire.Message) {
	weight := int(unsafe.Sizeof(frame{})) + cap(msgs)*int(unsafe.Sizeof(wire.Message{}))
	for i := range msgs {
		weight += len(msgs[i].Payload)
	}
	f := &frame{peer: peer, msgs: msgs, weight: int64(min(weight, inboundQuota)), quota: l.quota(peer)}
	if l.running() && f.quota.Acquire(l.node.ctx, f.weight) == nil {
		l.node.tell(f)
	}
}

func (l *links) quota(peer int) *semaphore.Weighted {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.quotas[peer] == nil {
		l.quotas[peer] = semaphore.NewWeighted(inboundQuota)
	}
	return l.quotas[peer]
}

// credits is what frames have taken of the peers' quotas.
type credits map[*semaphore.Weighted]int64

func (c credits) release() {
	for quota, weight := range c {
		quota.Release(weight)
	}
	clear(c)
}

// follow keeps what it has for an epoch's members, and for no others. A leaver's last
// session adds a little again, which goes at the next change.
func (l *links) follow(e *chain.Epoch) {
	l.mu.Lock()
	defer l.mu.Unlock()
	problems := make(map[int]*problem)
	for _, m := range e.Members {
		problems[m.Number] = cmp.Or(l.problems[m.Number], &problem{since: time.Now()})
	}
	l.problems = problems
	maps.DeleteFunc(l.quotas, func(peer int, _ *semaphore.Weighted) bool { return problems[peer] == nil })
	maps.DeleteFunc(l.loggedAt, func(t topic, _ time.Time) bool { return problems[t.peer] == nil })
}

func (l *links) turnedAway(peer int) {
	if l.running() {
		l.node.tell(turnedAway{peer: peer})
	}
}

func (l *links) logFault(f instance.Fault) {
	l.log(slog.LevelWarn, topic{f.Member, string(f.Kind)}, "peer misbehaves", slog.String("fault", string(f.Kind)))
}

// log writes a line about a peer, at a rate that the peer cannot raise.
func (l *links) log(level slog.Level, t topic, message string, attrs ...slog.Attr) {
	l.mu.Lock()
	last, seen := l.loggedAt[t]
	due := !seen || time.Since(last) >= logInterval
	if due {
		l.loggedAt[t] = time.Now()
	}
	l.mu.Unlock()
	if due {
		l.node.cfg.Logger.LogAttrs(l.node.ctx, level, message, append(attrs, slog.Int("peer", t.peer))...)
	}
}
