package process

import (
	"flag"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

var mbitFlag = flag.Int("mbit", 20, "the uplink of each member that holds a snapshot, in Mbit/s")

// fetch is a case of BenchmarkFetch.
type fetch struct {
	// stalling holders offer the snapshot, and send none of it.
	stalling int
	// growth is the chain's rate, as a share of one uplink. It takes as much of each, and its votes more.
	growth float64
}

// BenchmarkFetch wipes member 0, at a round trip of 50 ms. The state is what the serving members' uplinks
// have room for in -duration. The time runs from the member's start until its application begins
// to restore. Bare streams first take as many bytes over the same links.
func BenchmarkFetch(b *testing.B) {
	b.Run("idle", func(b *testing.B) { harness.BenchEachSize(b, fetch{}.run) })
	b.Run("stalling", func(b *testing.B) { harness.BenchEachSize(b, fetch{stalling: 1}.run) })
	b.Run("growing", func(b *testing.B) { harness.BenchEachSize(b, fetch{growth: 0.5}.run) })
}

func (f fetch) run(b *testing.B, n int) {
	holders, serving, uplink := harness.Range(1, n), n-1-f.stalling, float64(*mbitFlag)*1e6/8
	each := int(uplink * (1 - f.growth) * durationFlag.Seconds())
	links := newNetwork(b, n)
	links.delay(25 * time.Millisecond)
	c := harness.New(b, testbed.Config{N: n, Network: testbed.Memory}, testbed.Hooks{},
		harness.Ballasted(b.TempDir, smallRetain, int64(serving*each)), func(i int, cfg *dbft.Config) {
			cfg.Members[i].Address = hostAddress(i) + ":7000"
			cfg.Network = harness.Interceptor{Network: links.hosts[i], OnSend: func(_ int, m wire.Message) (drop bool) {
				return i > serving && m.Kind == message.Snapshot
			}}
		}).Start(harness.Range(0, n)...)
	c.GrowUntilPruned()
	c.Wipe(0)
	links.limit(*mbitFlag, holders...)

	bare := slices.Max(harness.AtOnce(b, links.bareStreams()[:serving], func(_ int, s bareStream) (time.Duration, error) {
		return bareStream{sender: s.receiver, receiver: s.sender}.carry(b.Context(), each)
	}))
	if f.growth > 0 {
		defer c.Offer(f.growth*uplink, holders, func(time.Time) {})()
	}
	fetched, check := make(chan time.Time, 1), c.Tally(0).BeforeRestore
	c.Tally(0).BeforeRestore = func(state io.Reader) error {
		select {
		case fetched <- time.Now():
		default:
			b.Error("it needs a second snapshot")
		}
		return check(state)
	}
	before, began := links.sent(holders[:serving]), time.Now()
	c.Start(0).Await("it has fetched a snapshot", func() bool { return len(fetched) > 0 })
	sent := links.sent(holders[:serving]) - before
	b.ReportMetric(100*float64(sent)/(float64(serving)*uplink*time.Since(began).Seconds()), "%-uplinks-busy")
	c.Commit(0, "rejoined")
	took := (<-fetched).Sub(began).Seconds()
	b.ReportMetric(float64(serving*each)/(1<<20), "state-MiB")
	b.ReportMetric(took, "fetch-s")
	b.ReportMetric(time.Since(began).Seconds(), "rejoin-s")
	b.ReportMetric(100*durationFlag.Seconds()/took, "%-of-free-uplinks")
	b.ReportMetric(100*bare.Seconds()/(1-f.growth)/took, "%-of-bare")
}
