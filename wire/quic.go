package wire

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
)

// QUIC is the network of a real cluster: one UDP port for each member, and one
// connection for each pair.
type QUIC struct{}

// Join implements [Network].
func (QUIC) Join(cfg Config, h Handler) (Endpoint, error) {
	return join(cfg, h, func() (transport, error) { return listenQUIC(&cfg) })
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
	largestPacket  = 1452 // that quic-go sends
)

type quicPort struct {
	members   []Member
	self      int
	socket    *net.UDPConn
	transport *quic.Transport
	listener  *quic.Listener
	config    *quic.Config
	admission *admission
}

func listenQUIC(cfg *Config) (transport, error) {
	socket, err := listenUDP(cfg.listenAddress())
	if err != nil {
		return nil, err
	}
	return newQUICPort(cfg, socket)
}

// newQUICPort takes over the socket.
func newQUICPort(cfg *Config, socket *net.UDPConn) (transport, error) {
	silenceBufferWarning()
	// The same key after a restart lets peers notice at once that their connections are gone.
	resetKey := quic.StatelessResetKey(derive([32]byte(cfg.Key.secret()), "stateless reset"))
	patience := patience(len(cfg.Cluster.Members))
	p := &quicPort{members: cfg.Cluster.Members, self: cfg.Self, socket: socket, admission: newAdmission()}
	p.transport = &quic.Transport{
		Conn: withReceiveOffload(socket), StatelessResetKey: &resetKey,
		VerifySourceAddress: func(net.Addr) bool { return p.admission.crowded() },
		ConnContext:         p.admission.admit,
	}
	p.config = &quic.Config{
		HandshakeIdleTimeout: patience / 2, MaxIdleTimeout: patience,
		InitialStreamReceiveWindow: initialWindow, InitialConnectionReceiveWindow: 2 * initialWindow,
		MaxStreamReceiveWindow: maxWindow, MaxConnectionReceiveWindow: 2 * maxWindow,
		MaxIncomingStreams: 2, MaxIncomingUniStreams: -1,
	}
	if addressOf(socket.LocalAddr()).Addr().IsLoopback() {
		p.config.InitialPacketSize, p.config.DisablePathMTUDiscovery = largestPacket, true
		p.config.InitialStreamReceiveWindow, p.config.MaxStreamReceiveWindow = loopbackWindow, loopbackWindow
	}
	server, err := serverTLS()
	if err == nil {
		p.listener, err = p.transport.Listen(server, p.config)
	}
	if err != nil {
		return nil, errors.Join(err, p.close())
	}
	return p, nil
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

func (p *quicPort) dial(ctx context.Context, peer int) (*conn, error) {
	address, err := resolve(ctx, p.members[peer].Address, p.socket)
	if err != nil {
		return nil, err
	}
	c, err := p.transport.Dial(ctx, net.UDPAddrFromAddrPort(address), clientTLS(), p.config)
	if err != nil {
		return nil, err
	}
	return withStreams(c, c.OpenStream)
}

func (p *quicPort) serve(ctx context.Context, answer func(*conn) int) {
	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() { p.watchAddresses(ctx) })
	for {
		c, err := p.listener.Accept(ctx)
		if err != nil {
			return
		}
		leave := p.admission.enter(c)
		workers.Go(func() {
			defer leave()
			ctx, cancel := context.WithTimeout(ctx, p.config.MaxIdleTimeout)
			defer cancel()
			if conn, err := withStreams(c, func() (*quic.Stream, error) { return c.AcceptStream(ctx) }); err == nil {
				if member := answer(conn); member >= 0 {
					p.admission.expect(member, addressOf(c.RemoteAddr()))
				}
			}
		})
	}
}

// watchAddresses notes where the members who call this one live.
func (p *quicPort) watchAddresses(ctx context.Context) {
	for ctx.Err() == nil {
		for member := p.self + 1; member < len(p.members); member++ {
			if address, err := resolve(ctx, p.members[member].Address, p.socket); err == nil {
				p.admission.expect(member, address)
			}
		}
		select {
		case <-time.After(time.Minute):
		case <-ctx.Done():
		}
	}
}

func (p *quicPort) close() error { return errors.Join(p.transport.Close(), p.socket.Close()) }

// withStreams takes the payloads' stream first: the hello on the second opens both.
func withStreams(c *quic.Conn, next func() (*quic.Stream, error)) (_ *conn, err error) {
	defer func() {
		if err != nil {
			hangUp(c)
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
		votes: votes, payloads: payloads, binding: binding,
		close: func() { hangUp(c) },
		packets: func(stats *Stats) {
			now := c.ConnectionStats()
			stats.RTT = now.SmoothedRTT
			stats.PacketsSent += now.PacketsSent
			stats.PacketsReceived += now.PacketsReceived
		},
	}, nil
}

func hangUp(c *quic.Conn) { _ = c.CloseWithError(0, "") }
