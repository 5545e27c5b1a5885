package harness

import (
	"slices"

	"github.com/dbft/dbft/wire"
)

// Interceptor is a member's network, with hooks that see its traffic first. Each may
// be nil, may block, and is called from many goroutines.
type Interceptor struct {
	wire.Network
	OnJoin    func(wire.Handler)
	OnUp      func(peer int)
	OnReceive func(msgs []wire.Message)
	OnSend    func(peer int, m wire.Message) (drop bool)
}

// Join implements wire.Network.
func (i Interceptor) Join(cfg wire.Config, h wire.Handler) (wire.Endpoint, error) {
	if i.OnJoin != nil {
		i.OnJoin(h)
	}
	endpoint, err := i.Network.Join(cfg, intercepted{Handler: h, hooks: i})
	return intercepted{Endpoint: endpoint, hooks: i}, err
}

// intercepted is a handler or an endpoint.
type intercepted struct {
	wire.Handler
	wire.Endpoint
	hooks Interceptor
}

func (i intercepted) Up(peer int) {
	if i.hooks.OnUp != nil {
		i.hooks.OnUp(peer)
	}
	i.Handler.Up(peer)
}

func (i intercepted) Receive(peer int, msgs []wire.Message) {
	if i.hooks.OnReceive != nil {
		i.hooks.OnReceive(msgs)
	}
	i.Handler.Receive(peer, msgs)
}

func (i intercepted) Send(peer int, msgs []wire.Message) {
	if i.hooks.OnSend != nil {
		msgs = slices.DeleteFunc(slices.Clone(msgs), func(m wire.Message) bool { return i.hooks.OnSend(peer, m) })
	}
	i.Endpoint.Send(peer, msgs)
}
