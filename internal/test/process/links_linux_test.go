package process

import (
	"context"
	"crypto/rand"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// Join implements wire.Network: it is QUIC, on a socket in the namespace.
func (ns *namespace) Join(cfg wire.Config, h wire.Handler) (endpoint wire.Endpoint, err error) {
	err = ns.do(func() error { endpoint, err = wire.QUIC{}.Join(cfg, h); return err })
	return endpoint, err
}

// hosted is a cluster in this process, each member with its socket on a host of a network.
// As in any harness.Cluster, the chains must agree and nobody may be blamed.
type hosted struct {
	*harness.Cluster
	t       testing.TB
	fetched *atomic.Int64 // bytes of payloads that were sent on request
}

func (n *network) startCluster() hosted {
	size, fetched := len(n.hosts), new(atomic.Int64)
	count := func(_ int, m wire.Message) (drop bool) {
		if m.Kind == wire.Answer || m.Kind == wire.Part {
			fetched.Add(int64(len(m.Payload)))
		}
		return false
	}
	c := harness.New(n.t, testbed.Config{N: size, Network: testbed.Memory}, testbed.Hooks{}, func(i int, cfg *dbft.Config) {
		cfg.Members[i].Address, cfg.Network = hostAddress(i)+":7000", harness.Interceptor{Network: n.hosts[i], OnSend: count}
	}).Start(harness.Range(0, size)...)
	must(n.t, c.AwaitLinks())
	return hosted{c, n.t, fetched}
}

// upload commits count random transactions through a member, as fast as that takes them.
func (c hosted) upload(ctx context.Context, member, count, size int) (took time.Duration, _ error) {
	var pending []*dbft.Pending
	began := time.Now()
	for count > 0 {
		txs := make([]dbft.Tx, min(count, 1000))
		for i := range txs {
			txs[i].Data = make([]byte, size)
			rand.Read(txs[i].Data)
		}
		p, err := c.Nodes[member].Enqueue(ctx, txs...)
		if err != nil {
			return 0, err
		}
		pending, count = append(pending, p), count-len(txs)
	}
	for _, p := range pending {
		if _, err := p.Wait(ctx); err != nil {
			return 0, err
		}
	}
	return time.Since(began), nil
}

// sentPerByte waits until all members have count transactions, and returns the bytes that
// they have sent above QUIC ÷ ((n−1) × payload).
func (c hosted) sentPerByte(count, payload int) float64 {
	for i := range c.Nodes {
		c.AwaitStatus(i, "each member has all transactions", func(s dbft.Status) bool { return s.Txs == uint64(count) })
	}
	var sent uint64
	for _, node := range c.Nodes {
		for _, m := range node.Status().Members {
			sent += m.Link.BytesSent
		}
	}
	return float64(sent) / float64((len(c.Nodes)-1)*payload)
}

func TestThinLongAndLossyLinks(t *testing.T) {
	const n, delay, count, size = 4, 25 * time.Millisecond, 1000, 256
	all, ctx := harness.Range(0, n), patient(t)
	net := newNetwork(t, n)
	net.delay(delay)
	net.limit(20, all...)
	net.loseEvenly(200)
	c := net.startCluster()

	took := harness.AtOnce(t, all, func(_, i int) (time.Duration, error) {
		if i == 0 {
			return c.upload(ctx, i, 1, dbft.DefaultMaxTxSize)
		}
		return c.upload(ctx, i, count, size)
	})
	sent := c.sentPerByte(1+(n-1)*count, dbft.DefaultMaxTxSize+(n-1)*count*size)
	t.Logf("committed after %v, for %.3f × (n−1) × payload; %d bytes were fetched", took, sent, c.fetched.Load())
	if sent < 1 || sent > 1.15 {
		t.Error("want 1 to 1.15 times")
	}
	if rtt, dropped := c.Nodes[0].Status().Members[1].Link.RTT, net.dropped(); rtt < 2*delay || dropped == 0 {
		t.Errorf("the links are too good: a round trip of %v, and %d packets lost", rtt, dropped)
	}
}
