package test

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/latency"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
)

const changeDelay = 25 * time.Millisecond

// change removes member 0, adds a member, or both.
type change struct {
	name          string
	adds, removes bool
}

var changes = []change{{"add", true, false}, {"remove", false, true}, {"replace", true, true}}

// pauses measures the longest time in which any member that stays gets no transactions.
type pauses struct {
	mu      sync.Mutex
	longest time.Duration
}

func (p *pauses) watch(founders int) harness.Option {
	return func(i int, cfg *dbft.Config) {
		cfg.Network = latency.Wrap(cfg.Network, latency.Uniform(changeDelay))
		var last time.Time
		cfg.App = harness.App{Do: func(b *dbft.Block) error {
			if len(b.Txs) == 0 || i == 0 || i >= founders {
				return nil
			}
			p.mu.Lock()
			defer p.mu.Unlock()
			if !last.IsZero() {
				p.longest = max(p.longest, time.Since(last))
			}
			last = time.Now()
			return nil
		}}
	}
}

// take returns it in message delays, and starts afresh.
func (p *pauses) take() (delays float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delays, p.longest = float64(p.longest)/float64(changeDelay), 0
	return delays
}

// underLoad makes the change while every member has a client. It checks that each member's transactions
// commit once and in order, and returns the longest pause before the change and during it.
func (ch change) underLoad(t testing.TB, cfg testbed.Config, l load, options ...harness.Option) (before, during float64) {
	var p pauses
	c := start(t, cfg, append(options, p.watch(cfg.N))...)
	round := uint64(l.calls * l.txs)
	c.submit(l, c.all...)
	c.awaitCommits(round, c.all...)
	p.take()
	c.awaitCommits(2*round, c.all...)
	before = p.take()

	switch {
	case !ch.adds:
		c.Remove(0)
	case ch.removes:
		c.all = append(c.all, c.Replace(0))
	default:
		c.all = append(c.all, c.Add())
	}
	if ch.removes {
		c.all = c.all[1:]
	}
	if ch.adds {
		c.submit(l, cfg.N)
	}
	c.awaitCommits(2*round, c.all...)
	during = p.take()

	c.finish(c.all...)
	if leaver := &c.clients[0]; ch.removes {
		c.Await("the leaver's client stops", leaver.stopped.Load)
		// The first call that fails may have committed in part, as its error says.
		if committed, receipts := c.settled(0), leaver.receipts.Load(); committed < receipts || committed >= receipts+uint64(l.txs) {
			t.Errorf("the leaver has given %d receipts, and %d of its transactions have committed", receipts, committed)
		}
	}
	return before, during
}

func TestChangeUnderLoadLosesNothingAndPausesBriefly(t *testing.T) {
	for _, ch := range changes {
		t.Run(ch.name, func(t *testing.T) {
			harness.AtEachSize(t, func(t *testing.T, n int) {
				synctest.Test(t, func(t *testing.T) {
					before, during := ch.underLoad(t, testbed.Config{N: n, Network: testbed.Memory}, load{calls: 16, txs: 8, size: 32})
					if t.Logf("the longest pause is %.1f message delays, and %.1f before the change", during, before); during > 20 {
						t.Error("that is more than 20")
					}
				})
			})
		})
	}
}

func TestReplacementUnderLoadOnDisksAndSockets(t *testing.T) {
	l := load{calls: 16, txs: 32, size: 256}
	if testing.Short() {
		l.calls, l.txs = 4, 8
	}
	change{adds: true, removes: true}.underLoad(t, testbed.Config{N: 4}, l, harness.Durable(t))
}

// BenchmarkChange gives the longest pause of commits under full load, in message delays, at a change and before it.
func BenchmarkChange(b *testing.B) {
	for _, ch := range changes {
		b.Run(ch.name, func(b *testing.B) {
			harness.BenchEachSize(b, func(b *testing.B, n int) {
				before, during := ch.underLoad(b, testbed.Config{N: n}, fullLoad, harness.Durable(b))
				b.ReportMetric(before, "delays-before")
				b.ReportMetric(during, "delays")
			})
		})
	}
}
