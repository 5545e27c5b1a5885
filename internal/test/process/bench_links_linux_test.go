package process

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"flag"
	"fmt"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
)

// Each benchmark of this file is one run, from the first submission to the last receipt,
// so give -benchtime 1x.
const benchTxSize = 256

// sendingTime is how long an uplink takes to carry bytes to each of the other members.
func sendingTime(bytes, n, mbit int) time.Duration {
	return time.Duration((n-1)*bytes*8/mbit) * time.Microsecond
}

// reportSent reports what count transactions took above QUIC, and the part of it that was fetched.
func (c hosted) reportSent(b *testing.B, count int) {
	b.ReportMetric(c.sentPerByte(count, count*benchTxSize), "sent/byte")
	b.ReportMetric(float64(c.fetched.Load())/float64((len(c.Nodes)-1)*count*benchTxSize), "fetched/byte")
}

var durationFlag = flag.Duration("duration", 20*time.Second, "the length of each benchmark's run")

// BenchmarkLinksThin gives each loaded member what its uplink carries in -duration.
func BenchmarkLinksThin(b *testing.B) {
	for _, mbit := range []int{20, 100} {
		for _, load := range []string{"one", "all"} {
			b.Run(fmt.Sprintf("mbit=%d/loaded=%s", mbit, load), func(b *testing.B) {
				harness.BenchEachSize(b, func(b *testing.B, n int) {
					links, loaded := newNetwork(b, n), harness.Range(0, n)
					links.limit(mbit, loaded...)
					if load == "one" {
						loaded = loaded[:1]
					}
					c, count := links.startCluster(), int(1000**durationFlag/sendingTime(1000*benchTxSize, n, mbit))
					took := harness.AtOnce(b, loaded, func(_, i int) (time.Duration, error) { return c.upload(b.Context(), i, count, benchTxSize) })
					b.ReportMetric(100*sendingTime(count*benchTxSize, n, mbit).Seconds()/slices.Max(took).Seconds(), "%-of-uplink")
					c.reportSent(b, len(loaded)*count)
				})
			})
		}
	}
}

// BenchmarkLinksLong loads one member at a round trip of 150 ms with 0.1% loss. Meanwhile a bare
// stream takes as many bytes from its host to each other one. The links have room for both.
func BenchmarkLinksLong(b *testing.B) {
	const likelyRate = 500_000 // bytes a second
	harness.BenchEachSize(b, func(b *testing.B, n int) {
		links := newNetwork(b, n)
		links.delay(75 * time.Millisecond)
		links.lose(0.1)
		c, count := links.startCluster(), int(durationFlag.Seconds()*likelyRate/benchTxSize)
		streams, size := links.bareStreams(), count*benchTxSize
		took := harness.AtOnce(b, harness.Range(0, n), func(_, i int) (time.Duration, error) {
			if i == 0 {
				return c.upload(b.Context(), 0, count, benchTxSize)
			}
			return streams[i-1].carry(b.Context(), size)
		})
		var bareTime time.Duration
		for _, d := range took[1:] {
			bareTime += d / time.Duration(n-1)
		}
		b.ReportMetric(float64(size)/1e3/took[0].Seconds(), "kB/s")
		b.ReportMetric(float64(size)/1e3/bareTime.Seconds(), "bare-kB/s")
		b.ReportMetric(100*bareTime.Seconds()/took[0].Seconds(), "%-of-bare")
		c.reportSent(b, count)
	})
}

// BenchmarkLinksOneLossy loads one member, while another loses so many packets that it cannot keep up.
func BenchmarkLinksOneLossy(b *testing.B) {
	const mbit = 50
	harness.BenchEachSize(b, func(b *testing.B, n int) {
		links := newNetwork(b, n)
		links.delay(50 * time.Millisecond)
		links.limit(mbit, harness.Range(0, n)...)
		links.nft(n-1, "add rule inet bad input numgen inc mod 300 == 0 counter drop")
		c, count := links.startCluster(), int(300**durationFlag/sendingTime(1000*benchTxSize, n, mbit))
		took, err := c.upload(b.Context(), 0, count, benchTxSize)
		must(b, err)
		b.ReportMetric(100*sendingTime(count*benchTxSize, n, mbit).Seconds()/took.Seconds(), "%-of-uplink")
		c.reportSent(b, count)
	})
}

// BenchmarkLinksOneThin has a member on 10 Mbit/s commit the largest transaction again and
// again, while each of the others commits one small transaction after another.
func BenchmarkLinksOneThin(b *testing.B) {
	const mbit, delay = 10, 25 * time.Millisecond
	harness.BenchEachSize(b, func(b *testing.B, n int) {
		links := newNetwork(b, n)
		links.delay(delay)
		links.limit(mbit, 0)
		c, end := links.startCluster(), time.Now().Add(*durationFlag)
		took := harness.AtOnce(b, harness.Range(0, n), func(_, i int) (times []time.Duration, _ error) {
			size := benchTxSize
			if i == 0 {
				size = dbft.DefaultMaxTxSize
			}
			for time.Now().Before(end) {
				d, err := c.upload(b.Context(), i, 1, size)
				if err != nil {
					return nil, err
				}
				times = append(times, d)
				time.Sleep(time.Duration(len(times)*i%7) * delay / 2) // keeps the members out of step
			}
			return times, nil
		})
		var others testbed.Histogram
		for _, d := range slices.Concat(took[1:]...) {
			others.Add(d, 1)
		}
		b.ReportMetric(slices.Max(took[0]).Seconds(), "largest-s")
		b.ReportMetric(slices.Max(took[0]).Seconds()/sendingTime(dbft.DefaultMaxTxSize, n, mbit).Seconds(), "largest/sending-time")
		b.ReportMetric(others.Quantile(0.5).Seconds()/delay.Seconds(), "others-p50-delays")
		b.ReportMetric(others.Quantile(0.99).Seconds()/delay.Seconds(), "others-p99-delays")
	})
}

// bareStream is a connection of quic-go alone, whose windows never hold it up.
type bareStream struct{ sender, receiver *quic.Conn }

// bareStreams connects the first host to each other one.
func (n *network) bareStreams() (streams []bareStream) {
	const window = 16 << 20
	config := &quic.Config{
		InitialStreamReceiveWindow: window, MaxStreamReceiveWindow: window,
		InitialConnectionReceiveWindow: window, MaxConnectionReceiveWindow: window,
	}
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)) // the streams carry only zeros
	certificate, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, key.Public(), key)
	must(n.t, err)
	secrets := &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
		NextProtos:   []string{"bare"}, InsecureSkipVerify: true,
	}
	from, ctx := n.transport(0), patient(n.t)
	for i := 1; i < len(n.hosts); i++ {
		listener, err := n.transport(i).Listen(secrets, config)
		must(n.t, err)
		sender, err := from.Dial(ctx, listener.Addr(), secrets, config)
		must(n.t, err)
		receiver, err := listener.Accept(ctx)
		must(n.t, err)
		streams = append(streams, bareStream{sender, receiver})
	}
	return streams
}

func (n *network) transport(i int) *quic.Transport {
	t := &quic.Transport{}
	must(n.t, n.hosts[i].do(func() (err error) { t.Conn, err = net.ListenPacket("udp4", hostAddress(i)+":0"); return err }))
	n.t.Cleanup(func() { _, _ = t.Close(), t.Conn.Close() })
	return t
}

// carry returns how long size bytes take to arrive.
func (s bareStream) carry(ctx context.Context, size int) (time.Duration, error) {
	began := time.Now()
	out, err := s.sender.OpenUniStream()
	if err != nil {
		return 0, err
	}
	go func() { _, _ = out.Write(make([]byte, size)) }() // the reader sees a failure too
	in, err := s.receiver.AcceptUniStream(ctx)
	if err == nil {
		_, err = io.CopyN(io.Discard, in, int64(size))
	}
	return time.Since(began), err
}
