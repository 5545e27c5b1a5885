package bench

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"sync"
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

func (s streamSettings) measure(ctx context.Context, d time.Duration) (speed float64, err error) {
	err = s.withStream(ctx, func(stream io.Reader) (err error) {
		if _, err := readFor(ctx, stream, d/5, readSize); err != nil { // slow start
			return err
		}
		// What is buffered already must be a small part of what is timed.
		speed, err = readFor(ctx, stream, d-d/5, 2*int(s.window))
		return err
	})
	return speed, err
}

// readFor takes at least size bytes, for at least d, and returns their speed.
func readFor(ctx context.Context, stream io.Reader, d time.Duration, size int) (float64, error) {
	buf, start, got := make([]byte, readSize), time.Now(), 0
	for ; (got < size || time.Since(start) < d) && ctx.Err() == nil; got += len(buf) {
		if _, err := io.ReadFull(stream, buf); err != nil {
			return 0, err
		}
	}
	return float64(got) / time.Since(start).Seconds(), ctx.Err()
}

// withStream calls read with the receiving end of a stream whose sender writes without a pause.
func (s streamSettings) withStream(ctx context.Context, read func(io.Reader) error) error {
	var writer sync.WaitGroup
	defer writer.Wait() // closing its transport stops it
	var ends [2]*quic.Transport
	for i := range ends {
		socket, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			return err
		}
		defer socket.Close()
		ends[i] = &quic.Transport{Conn: socket} // which enlarges the socket's buffers
		defer ends[i].Close()
	}
	sender, receiver, err := s.connect(ctx, ends[0], ends[1])
	if err != nil {
		return err
	}
	out, err := sender.OpenUniStream()
	if err != nil {
		return err
	}
	writer.Go(func() {
		var err error
		for data := make([]byte, s.write); err == nil; {
			_, err = out.Write(data)
		}
	})
	in, err := receiver.AcceptUniStream(ctx)
	if err != nil {
		return err
	}
	return read(in)
}

func (s streamSettings) connect(ctx context.Context, from, to *quic.Transport) (client, server *quic.Conn, _ error) {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)) // the stream carries only zeros
	certificate, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, private.Public(), private)
	if err != nil {
		return nil, nil, err
	}
	tlsConfig := &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}},
		NextProtos:   []string{"link-limit"}, InsecureSkipVerify: true,
	}
	config := &quic.Config{
		InitialStreamReceiveWindow: s.window, MaxStreamReceiveWindow: s.window,
		InitialConnectionReceiveWindow: 2 * s.window, MaxConnectionReceiveWindow: 2 * s.window,
		InitialPacketSize: largestPacket, DisablePathMTUDiscovery: true, HandshakeIdleTimeout: 30 * time.Second,
	}
	listener, err := to.Listen(tlsConfig, config)
	if err != nil {
		return nil, nil, err
	}
	if client, err = from.Dial(ctx, listener.Addr(), tlsConfig, config); err != nil {
		return nil, nil, err
	}
	server, err = listener.Accept(ctx)
	return client, server, err
}
