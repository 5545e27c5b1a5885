package wire

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
)

// QUIC is the network of a real cluster: one UDP port for each member, and one
// connection for each pair.
type QUIC struct{}

// Join implements [Network].
func (QUIC) Join(cfg Config, h Handler) (Endpoint, error) { return joinQUIC(system{}, cfg, h) }

func joinQUIC(on host, cfg Config, h Handler) (Endpoint, error) {
	return join(cfg, h, func(cfg *Config) (transport, error) { return newQUICPort(on, cfg) })
}

const (
	applicationProtocol = "dbft"
	bindingLabel        = "EXPORTER-dbft-session"

	// A window starts small, which is all that a stranger gets, and grows as it is
	// read. A connection's covers both streams, so that neither can block the other.
	initialWindow = 512 << 10
	maxWindow     = 4 << 20

	// Loopback has no delay to cover, and a larger window only lets data fall out of the caches.
	loopbackWindow = 256 << 10

	smallestPacket = 1200 // that a path must carry for QUIC
	largestPacket  = 1452 // that quic-go sends
)

// quicPort is a member's sockets.
type quicPort struct {
	cfg  *Config
	host host
	main *socket
	// outgoing, which is on all of the host's addresses and takes no calls, reaches whom
	// main cannot. It is nil until there can be such a peer, and then opened is closed.
	outgoing  atomic.Pointer[socket]
	opened    chan struct{}
	admission *admission

	mu      sync.Mutex
	books   map[int]*addressBook    // for each member
	greeted map[netip.AddrPort]bool // the loopback addresses that have had a connection
}

func newQUICPort(on host, cfg *Config) (transport, error) {
	p := &quicPort{
		cfg: cfg, host: on, opened: make(chan struct{}), admission: newAdmission(),
		books: make(map[int]*addressBook), greeted: make(map[netip.AddrPort]bool),
	}
	p.follow(cfg.Peers.Members)
	var err error
	if p.main, err = openSocket(p.bindMain); err != nil {
		return nil, err
	}
	for _, m := range cfg.Peers.Members {
		if err := p.openOutgoingFor(m.Address); err != nil {
			return nil, errors.Join(err, p.close())
		}
	}
	return p, nil
}

// openOutgoingFor opens the second socket, if an address may need it.
func (p *quicPort) openOutgoingFor(address string) error {
	local, remote := p.main.address(), literalIn(address).Addr()
	if local == netip.IPv6Unspecified() || local.IsLoopback() && remote.IsLoopback() && remote.Is4() == local.Is4() {
		return nil
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.outgoing.Load() != nil {
		return nil
	}
	s, err := openSocket(p.bindOutgoing)
	if err == nil {
		p.outgoing.Store(s)
		close(p.opened)
	}
	return err
}

func (p *quicPort) bindMain(ctx context.Context) (*listening, error) {
	// The same key after a restart lets peers notice at once that their connections are gone.
	resetKey := quic.StatelessResetKey(derive([32]byte(p.cfg.Key.secret()), "stateless reset"))
	return p.bind(ctx, cmp.Or(p.cfg.Listen, p.cfg.Peers.Members[p.cfg.Self].Address), &quic.Transport{
		StatelessResetKey:   &resetKey,
		VerifySourceAddress: func(net.Addr) bool { return p.admission.crowded() },
		ConnContext:         p.admission.admit,
	})
}

func (p *quicPort) bindOutgoing(ctx context.Context) (*listening, error) {
	return p.bind(ctx, ":0", &quic.Transport{
		ConnContext: func(context.Context, *quic.ClientInfo) (context.Context, error) { return nil, errors.ErrUnsupported },
	})
}

func (p *quicPort) bind(ctx context.Context, address string, transport *quic.Transport) (*listening, error) {
	server, err := serverTLS()
	if err != nil {
		return nil, err
	}
	if transport.Conn, err = listenAt(ctx, p.host, address); err != nil {
		return nil, fmt.Errorf("opening the port for peers: %w", err)
	}
	l := &listening{host: p.host, transport: transport}
	l.listener, err = transport.Listen(server, &quic.Config{
		HandshakeIdleTimeout: longWait, // which is also how long a retry's token holds
		GetConfigForClient: func(caller *quic.ClientInfo) (*quic.Config, error) {
			return p.configFor(addressOf(caller.RemoteAddr), longWait), nil
		},
	})
	if err != nil {
		return nil, errors.Join(err, l.close())
	}
	return l, nil
}

// configFor starts a connection with packets that fit any path, from where QUIC probes
// for larger ones. A session's watchdog ends it long before QUIC's idle timeout would.
func (p *quicPort) configFor(remote netip.AddrPort, wait time.Duration) *quic.Config {
	config := &quic.Config{
		HandshakeIdleTimeout: wait, MaxIdleTimeout: 2 * maxPatience, InitialPacketSize: smallestPacket,
		InitialStreamReceiveWindow: initialWindow, InitialConnectionReceiveWindow: 2 * initialWindow,
		MaxStreamReceiveWindow: maxWindow, MaxConnectionReceiveWindow: 2 * maxWindow,
		MaxIncomingStreams: 2, MaxIncomingUniStreams: -1,
	}
	if remote.Addr().IsLoopback() {
		config.InitialStreamReceiveWindow, config.MaxStreamReceiveWindow = loopbackWindow, loopbackWindow
		// The probes would slow the start of a large cluster on one host. If the guess is wrong, the next connection probes.
		if p.greetsFirst(remote) {
			config.InitialPacketSize, config.DisablePathMTUDiscovery = largestPacket, true
		}
	}
	return config
}

func (p *quicPort) greetsFirst(remote netip.AddrPort) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.greeted[remote] || len(p.greeted) >= len(p.books) {
		return false
	}
	p.greeted[remote] = true
	return true
}

// TLS gives secrecy and the binding. Who is at the other end is for the handshake
// to prove, so the certificate is a throwaway that nobody checks.
func serverTLS() (*tls.Config, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	return &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}},
		NextProtos:   []string{applicationProtocol}, SessionTicketsDisabled: true,
	}, err
}

func clientTLS() *tls.Config {
	return &tls.Config{InsecureSkipVerify: true, NextProtos: []string{applicationProtocol}}
}

func (p *quicPort) serve(ctx context.Context, answer func(*conn) int) {
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() {
		select {
		case <-p.opened: // the calls that need it say why it is dead
			p.outgoing.Load().serve(ctx, p.cfg.Logger, func(*quic.Conn) {}, func(error) {})
		case <-ctx.Done():
		}
	})
	p.main.serve(ctx, p.cfg.Logger, func(c *quic.Conn) {
		setUp, leave := p.admission.enter(c)
		workers.Go(func() {
			defer leave()
			ctx, cancel := context.WithTimeout(ctx, patience(p.members(), setUp))
			defer cancel()
			if conn, err := withStreams(c, setUp, func() (*quic.Stream, error) { return c.AcceptStream(ctx) }); err == nil {
				if member := answer(conn); member >= 0 {
					p.admission.remember(member, addressOf(c.RemoteAddr()))
				}
			}
		})
	}, p.cfg.Monitor.SocketDead)
}

func (p *quicPort) close() error {
	if outgoing := p.outgoing.Load(); outgoing != nil {
		return errors.Join(p.main.close(), outgoing.close())
	}
	return p.main.close()
}

// withStreams takes the payloads' stream first: the hello on the second opens both.
func withStreams(c *quic.Conn, setUp time.Duration, next func() (*quic.Stream, error)) (_ *conn, err error) {
	defer func() {
		if err != nil {
			hangUp(c, err)
		}
	}()
	payloads, err := next()
	if err != nil {
		return nil, err
	}
	votes, err := next()
	if err != nil {
		return nil, err
	}
	votes.SetPriority(0, false)
	state := c.ConnectionState().TLS
	binding, err := state.ExportKeyingMaterial(bindingLabel, nil, 32)
	if err != nil {
		return nil, fmt.Errorf("binding the session: %w", err)
	}
	return &conn{
		votes: votes, payloads: payloads, binding: binding, setUp: setUp, remote: addressOf(c.RemoteAddr()).String(),
		close: func(cause error) { hangUp(c, cause) },
		packets: func() Stats {
			now := c.ConnectionStats()
			return Stats{RTT: now.SmoothedRTT, PacketsSent: now.PacketsSent, PacketsReceived: now.PacketsReceived}
		},
	}, nil
}
