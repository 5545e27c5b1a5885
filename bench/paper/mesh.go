package paper

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dbft/dbft/bench/internal/coin"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/latency"
	"github.com/dbft/dbft/wire"
)

const (
	// patience is how long the links may take to come up and, beside patientDelays
	// of the network's longest delay, a trial to end.
	patience      = 2 * time.Minute
	patientDelays = 1000
	maxShareSize  = 1 << 10
)

var errLinkBroke = errors.New("a link broke")

// mesh runs trials in real time, over authenticated QUIC links on loopback that are
// delayed by a matrix. It sends nothing twice, so a link that breaks ends the mesh.
type mesh struct {
	endpoints []wire.Endpoint
	deadline  time.Duration
	running   sync.Map // *liveTrial by slot number

	linksDown atomic.Int64
	linked    chan struct{}
	broken    context.Context
	fail      context.CancelCauseFunc
}

func openMesh(ctx context.Context, links func(int) (wire.Network, []string, error), matrix latency.Matrix, n int) (*mesh, error) {
	network, addresses, err := links(n)
	if err != nil {
		return nil, err
	}
	var cluster wire.Cluster
	keys := make([]wire.PrivateKey, n)
	for i := range keys {
		keys[i] = wire.GenerateKey()
		cluster.Members = append(cluster.Members, wire.Member{Address: addresses[i], Key: keys[i].Public()})
	}
	m := &mesh{deadline: patience + patientDelays*matrix.Max(), linked: make(chan struct{})}
	m.broken, m.fail = context.WithCancelCause(ctx)
	m.linksDown.Store(int64(n * (n - 1)))
	for i, key := range keys {
		cfg := wire.Config{Cluster: cluster, Self: i, Key: key, MaxPayload: maxShareSize}
		endpoint, err := latency.Wrap(network, matrix).Join(cfg, port{m, i})
		if err != nil {
			m.close()
			return nil, err
		}
		m.endpoints = append(m.endpoints, endpoint)
	}
	select {
	case <-m.linked:
		return m, nil
	case <-m.broken.Done():
		err = context.Cause(m.broken)
	case <-time.After(patience):
		err = errors.New("the links did not come up")
	}
	m.close()
	return nil, err
}

func (m *mesh) close() {
	m.fail(nil)
	for _, endpoint := range m.endpoints {
		_ = endpoint.Close() // the results are in, or there is a better error
	}
}

// run returns when the trial is over. No two trials may have the same slot number.
func (m *mesh) run(ctx context.Context, t *trial, coins []coin.Coin, slot uint64) {
	live := &liveTrial{mesh: m, slot: wire.Slot{Lane: wire.LaneBit, Number: slot}, nodes: make([]lockedNode, len(coins))}
	for i := range live.nodes {
		live.nodes[i].node = newNode(t, live, i, coins[i])
	}
	live.start = time.Now()
	m.running.Store(slot, live)
	defer m.running.Delete(slot)
	for i := range live.nodes {
		live.with(i, (*node).propose)
	}
	select {
	case <-t.over:
	case <-ctx.Done():
		t.abort(ctx.Err())
	case <-m.broken.Done():
		t.abort(context.Cause(m.broken))
	case <-time.After(m.deadline):
		t.abort(fmt.Errorf("no decision within %v", m.deadline))
	}
}

// port is one node's wire.Handler.
type port struct {
	mesh *mesh
	self int
}

func (p port) Up(int) {
	if p.mesh.linksDown.Add(-1) == 0 {
		close(p.mesh.linked)
	}
}

func (p port) Down(peer int, cause error) {
	p.mesh.fail(fmt.Errorf("%w between nodes %d and %d: %w", errLinkBroke, p.self, peer, cause))
}

func (p port) Refused(_ int, cause error) { p.mesh.fail(cause) }

func (p port) Receive(peer int, msgs []wire.Message) {
	for _, m := range msgs {
		live, ok := p.mesh.running.Load(m.Slot.Number)
		if !ok {
			continue
		}
		vote := m.Vote()
		if m.Kind == shareCarrier {
			vote.Kind, vote.Round = coin.ShareKind, m.Index
		}
		live.(*liveTrial).with(p.self, func(n *node) { n.receive(peer, &vote) })
	}
}

// shareCarrier is the message in which a coin's share travels, with its round as the
// Index. The wire format has no kind for the baseline, and this one has a payload.
const shareCarrier = wire.Init

// liveTrial is the world of one trial's nodes on a mesh.
type liveTrial struct {
	mesh  *mesh
	slot  wire.Slot
	start time.Time
	nodes []lockedNode
}

type lockedNode struct {
	mu   sync.Mutex
	node *node
}

func (l *liveTrial) with(i int, act func(*node)) {
	s := &l.nodes[i]
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.node != nil && !s.node.trial.isOver() {
		act(s.node)
	}
}

func (l *liveTrial) send(from, to int, vote instance.Vote) {
	m := wire.VoteMessage(l.slot, 0, vote)
	if vote.Payload != nil {
		m = wire.Message{Kind: shareCarrier, Slot: l.slot, Index: vote.Round, Digest: instance.Sum(vote.Payload), Payload: vote.Payload}
	}
	msgs := []wire.Message{m}
	for peer := range recipients(len(l.nodes), from, to) {
		l.mesh.endpoints[from].Send(peer, msgs)
	}
}

func (l *liveTrial) setTimer(i int, timer instance.Timer) {
	time.AfterFunc(timer.After, func() { l.with(i, func(n *node) { n.timeout(timer.Tag) }) })
}

func (l *liveTrial) elapsed(int) time.Duration { return time.Since(l.start) }
