package wire

import (
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// event is one call of a Handler.
type event struct {
	name  string
	peer  int
	cause error
	msgs  []Message
}

// peer is a member whose handler hands each call to the test.
type peer struct {
	Endpoint
	t       *testing.T
	events  chan event
	closing chan struct{}
}

func (p *peer) Up(k int)                      { p.post(event{name: "up", peer: k}) }
func (p *peer) Down(k int, cause error)       { p.post(event{name: "down", peer: k, cause: cause}) }
func (p *peer) Refused(k int, cause error)    { p.post(event{name: "refused", peer: k, cause: cause}) }
func (p *peer) Receive(k int, msgs []Message) { p.post(event{name: "receive", peer: k, msgs: msgs}) }

func (p *peer) post(e event) {
	select {
	case p.events <- e:
	case <-p.closing:
	}
}

// next returns the next event, which must have this name.
func (p *peer) next(name string) event {
	p.t.Helper()
	select {
	case e := <-p.events:
		if e.name != name {
			p.t.Fatalf("got %s of peer %d (%v), want %s", e.name, e.peer, e.cause, name)
		}
		return e
	case <-time.After(time.Minute):
		p.t.Fatalf("no %s within a minute", name)
		return event{}
	}
}

func (p *peer) leave() {
	select {
	case <-p.closing:
	default:
		close(p.closing)
	}
	if err := p.Close(); err != nil {
		p.t.Error(err)
	}
}

func (p *peer) session(k int) *session { return p.Endpoint.(*endpoint).sessionWith(k) }

func start(t *testing.T, network Network, cfg Config) *peer {
	t.Helper()
	p := &peer{t: t, events: make(chan event, 16), closing: make(chan struct{})}
	var err error
	if p.Endpoint, err = network.Join(cfg, p); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.leave)
	return p
}

// linked starts members 0 and 1, and waits for their link.
func linked(t *testing.T, network Network, configs []Config) (a, b *peer) {
	t.Helper()
	a, b = start(t, network, configs[0]), start(t, network, configs[1])
	a.next("up")
	b.next("up")
	return a, b
}

// configsAt returns a config for each address. They share no slice.
func configsAt(addresses []string) []Config {
	configs := make([]Config, len(addresses))
	for i := range configs {
		configs[i] = Config{Self: i, Key: GenerateKey(), MaxPayload: testMaxPayload}
	}
	for i := range configs {
		configs[i].Cluster.Settings = []Setting{{"name", "test"}}
		for k, address := range addresses {
			configs[i].Cluster.Members = append(configs[i].Cluster.Members, Member{address, configs[k].Key.Public()})
		}
	}
	return configs
}

func loopbackOf(t *testing.T, n int) (Network, []Config) {
	network, addresses, err := Loopback(n)
	must(t, err)
	return network, configsAt(addresses)
}

// onBothNetworks runs a test with the configs of three members.
func onBothNetworks(t *testing.T, test func(*testing.T, Network, []Config)) {
	t.Run("memory", func(t *testing.T) { test(t, NewMemory(), configsAt(make([]string, 3))) })
	t.Run("quic", func(t *testing.T) {
		network, configs := loopbackOf(t, 3)
		test(t, network, configs)
	})
}

func status(height uint64) []Message { return []Message{{Kind: Status, Slot: Slot{Number: height}}} }
