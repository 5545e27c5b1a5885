package hostiletest

import (
	"slices"
	"sync"

	"github.com/dbft/dbft/wire"
)

// tap is one node's network, with a record of what its status does not show.
type tap struct {
	network wire.Network

	mu       sync.Mutex
	sessions map[int]int      // by peer
	asked    map[uint64][]int // the peers that were asked for a block, in order; nil unless recording
	hoard    [][]wire.Message // nil unless leaking
}

func newTap(network wire.Network) *tap { return &tap{network: network, sessions: map[int]int{}} }

func (t *tap) with(use func(*tap)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	use(t)
}

func (t *tap) Join(cfg wire.Config, h wire.Handler) (wire.Endpoint, error) {
	endpoint, err := t.network.Join(cfg, tappedHandler{h, t})
	return tappedEndpoint{endpoint, t}, err
}

type tappedHandler struct {
	wire.Handler
	*tap
}

func (h tappedHandler) Up(peer int) {
	h.with(func(t *tap) { t.sessions[peer]++ })
	h.Handler.Up(peer)
}

func (h tappedHandler) Receive(peer int, msgs []wire.Message) {
	h.with(func(t *tap) {
		if t.hoard != nil {
			t.hoard = append(t.hoard, slices.Clone(msgs))
		}
	})
	h.Handler.Receive(peer, msgs)
}

type tappedEndpoint struct {
	wire.Endpoint
	*tap
}

func (e tappedEndpoint) Send(peer int, msgs []wire.Message) {
	e.with(func(t *tap) {
		for i := 0; t.asked != nil && i < len(msgs); i++ {
			if m := &msgs[i]; m.Kind == wire.GetBlock {
				t.asked[m.Slot.Number] = append(t.asked[m.Slot.Number], peer)
			}
		}
	})
	e.Endpoint.Send(peer, msgs)
}
