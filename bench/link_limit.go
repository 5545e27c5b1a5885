package bench

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"time"

	"github.com/quic-go/quic-go"
)

// streamSettings are what the speed of a bare stream depends on.
type streamSettings struct {
	window uint64 // of flow control, from the start
	write  int    // bytes in one call
}

// Which is best depends on the machine. A small window keeps the data in the
// processors' caches and the socket's buffer from overflowing; a large one never
// makes the sender wait.
var streamCandidates = []streamSettings{
	{window: 256 << 10, write: 512 << 10},
	{window: 512 << 10, write: 256 << 10},
	{window: 2 << 20, write: 1 << 20},
	{window: 6 << 20, write: 1 << 20},
	{window: 16 << 20, write: 4 << 20},
}

const (
	// largestPacket is quic-go's limit. Starting there leaves nothing to discover.
	largestPacket = 1452
	readSize      = 64 << 10
)

// LinkLimit returns the bytes per second of one bare quic-go stream on loopback,
// with both ends in this process. It spends about d on trying several settings in
// turn, twice each, and returns the best that it saw.
func LinkLimit(ctx context.Context, d time.Duration) (bytesPerSecond float64, _ error) {
	const rounds = 2
	each := d / time.Duration(rounds*len(streamCandidates))
	for range rounds {
		for _, settings := range streamCandidates {
			speed, err := settings.measure(ctx, each)
			if err != nil {
				return 0, err
			}
			bytesPerSecond = max(bytesPerSecond, speed)
		}
	}
	return bytesPerSecond, nil
}

func (s streamSettings) measure(ctx context.Context, d time.Duration) (float64, error) {
	stream, err := openBareStream(ctx, s)
	if err != nil {
		return 0, err
	}
	defer stream.close()
	if _, err := stream.read(ctx, d/5, readSize); err != nil { // slow start
		return 0, err
	}
	// What is buffered already must be a small part of what is timed.
	return stream.read(ctx, d-d/5, 2*int(s.window))
}

// bareStream is the receiving end of a stream whose sender writes without a pause.
type bareStream struct {
	io.Reader
	closers []func() error
}

func openBareStream(ctx context.Context, s streamSettings) (_ *bareStream, err error) {
	b := &bareStream{}
	defer func() {
		if err != nil {
			b.close()
		}
	}()
	sender, receiver, err := b.connect(ctx, &quic.Config{
		InitialStreamReceiveWindow: s.window, MaxStreamReceiveWindow: s.window,
		InitialConnectionReceiveWindow: 2 * s.window, MaxConnectionReceiveWindow: 2 * s.window,
		InitialPacketSize: largestPacket, DisablePathMTUDiscovery: true, HandshakeIdleTimeout: 30 * time.Second,
	})
	if err != nil {
		return nil, err
	}
	out, err := sender.OpenUniStream()
	if err != nil {
		return nil, err
	}
	stopped := make(chan error, 1)
	go func() {
		var err error
		for data := make([]byte, s.write); err == nil; {
			_, err = out.Write(data)
		}
		stopped <- err
	}()
	b.closers = append(b.closers, func() error {
		return errors.Join(sender.CloseWithError(0, ""), receiver.CloseWithError(0, ""), <-stopped)
	})
	b.Reader, err = receiver.AcceptUniStream(ctx)
	return b, err
}

// read takes at least size bytes, for at least d, and returns their speed.
func (b *bareStream) read(ctx context.Context, d time.Duration, size int) (float64, error) {
	buf, start, got := make([]byte, readSize), time.Now(), 0
	for ; (got < size || time.Since(start) < d) && ctx.Err() == nil; got += len(buf) {
		if _, err := io.ReadFull(b, buf); err != nil {
			return 0, err
		}
	}
	return float64(got) / time.Since(start).Seconds(), ctx.Err()
}

func (b *bareStream) connect(ctx context.Context, config *quic.Config) (client, server *quic.Conn, err error) {
	var ends [2]*quic.Transport
	for i := range ends {
		socket, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			return nil, nil, err
		}
		ends[i] = &quic.Transport{Conn: socket} // which enlarges the socket's buffers
		b.closers = append(b.closers, socket.Close, ends[i].Close)
	}
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, nil, err
	}
	certificate, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, public, private)
	if err != nil {
		return nil, nil, err
	}
	secrecy := &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}},
		NextProtos:   []string{"link-limit"}, InsecureSkipVerify: true,
	}
	listener, err := ends[1].Listen(secrecy, config)
	if err != nil {
		return nil, nil, err
	}
	if client, err = ends[0].Dial(ctx, listener.Addr(), secrecy, config); err != nil {
		return nil, nil, err
	}
	server, err = listener.Accept(ctx)
	return client, server, err
}

// close has nobody to tell of an error: the figure is taken, or another error came first.
func (b *bareStream) close() {
	for i := len(b.closers) - 1; i >= 0; i-- {
		_ = b.closers[i]()
	}
}
