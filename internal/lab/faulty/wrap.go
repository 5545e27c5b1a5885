package faulty

import (
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/dbft/dbft/wire"
)

// Network is a wire.Network on which an adversary's members misbehave. A [Twins]
// member joins it twice.
type Network struct {
	inner  wire.Network
	shared *sharedAdversary
}

// sharedAdversary lets an adversary act on real links, from many goroutines.
type sharedAdversary struct {
	mu        sync.Mutex // guards the adversary
	adversary *Adversary

	joining sync.Mutex
	members []atomic.Pointer[member] // the faulty members that have joined
}

// Wrap returns network with the adversary in control of its members' traffic. The
// network owns the adversary from then on.
func Wrap(network wire.Network, a *Adversary) *Network {
	return &Network{network, &sharedAdversary{adversary: a, members: make([]atomic.Pointer[member], len(a.members))}}
}

// Over returns the same cluster on top of another network, for members whose
// networks are not one and the same value.
func (n *Network) Over(network wire.Network) *Network { return &Network{network, n.shared} }

// Join implements wire.Network.
func (n *Network) Join(cfg wire.Config, h wire.Handler) (wire.Endpoint, error) {
	a := n.shared.adversary
	switch {
	case len(cfg.Cluster.Members) != a.group.N || !a.group.Has(cfg.Self):
		return nil, fmt.Errorf("member %d of %d does not fit behaviors for %d members", cfg.Self, len(cfg.Cluster.Members), a.group.N)
	case a.Behavior(cfg.Self) != Correct:
		return n.shared.joinFaulty(n.inner, cfg, h)
	case !a.Watches():
		return n.inner.Join(cfg, h)
	}
	endpoint, err := n.inner.Join(cfg, watchedHandler{h, n.shared, cfg.Self})
	if err != nil {
		return nil, err
	}
	return watchedEndpoint{endpoint, n.shared, cfg.Self}, nil
}

func (s *sharedAdversary) sent(from, to int, msgs []wire.Message) []Packet {
	s.mu.Lock()
	defer s.mu.Unlock()
	packets := make([]Packet, 0, len(msgs))
	for _, m := range msgs {
		packets = s.adversary.Sent(from, to, m, packets)
	}
	return packets
}

func (s *sharedAdversary) received(from, to int, msgs []wire.Message) (packets []Packet) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range msgs {
		packets = s.adversary.Received(from, to, m, packets)
	}
	return packets
}

func (s *sharedAdversary) heard(from, to int, msgs []wire.Message) []wire.Message {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.adversary.Heard(from, to, msgs)
}

func (s *sharedAdversary) burst(from, to int) []Packet {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.adversary.Burst(from, to, nil)
}

// dispatch sends the faulty members' packets, which are all for one peer, each
// through its sender's links. No link is instant, so that mark has no effect.
func (s *sharedAdversary) dispatch(to int, packets []Packet) {
	var msgs []wire.Message
	for from := range s.members {
		member := s.members[from].Load()
		if member == nil {
			continue
		}
		msgs = msgs[:0]
		for _, p := range packets {
			switch {
			case p.From != from:
			case p.After > 0:
				member.sendLater(p)
			default:
				msgs = append(msgs, p.Message)
			}
		}
		if len(msgs) > 0 {
			member.send(to, msgs)
		}
	}
}

// watchedEndpoint shows the adversary what a correct member sends.
type watchedEndpoint struct {
	wire.Endpoint
	shared *sharedAdversary
	self   int
}

func (e watchedEndpoint) Send(peer int, msgs []wire.Message) {
	e.shared.dispatch(e.self, e.shared.sent(e.self, peer, msgs))
	e.Endpoint.Send(peer, msgs)
}

// watchedHandler shows the adversary what a correct member receives.
type watchedHandler struct {
	wire.Handler
	shared *sharedAdversary
	self   int
}

func (h watchedHandler) Receive(peer int, msgs []wire.Message) {
	h.shared.dispatch(h.self, h.shared.received(peer, h.self, msgs))
	h.Handler.Receive(peer, msgs)
}
